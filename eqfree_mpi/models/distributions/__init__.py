"""Distributions of mass over size: how they are held, interpolated and rescaled."""
