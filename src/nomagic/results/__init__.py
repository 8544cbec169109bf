"""A result, and what every kind of result has: its JSON, its warnings, its timings and its file."""
