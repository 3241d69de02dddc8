"""Fixed points of the coarse map, and their stability."""
