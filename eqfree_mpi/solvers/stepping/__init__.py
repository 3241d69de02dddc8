"""The coarse state in time."""
