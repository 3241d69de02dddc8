"""Branches of cycles: what `continuation` needs beyond fixed points to follow them."""
