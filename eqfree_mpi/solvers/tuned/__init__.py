"""For the built-in models, whose steps are known and whose samples come in strata."""
