"""A user's `Model`, put in the form of a `Sampler`."""
