"""Total spin: the projector on it, and the penalties that steer towards it."""
