"""Solvers for a noisy map. They know no model, no file and no exact solution."""
