"""The algorithm. It sees a system only through an `Assembly`."""
