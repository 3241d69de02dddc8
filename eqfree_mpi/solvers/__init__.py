"""Fixed points of a noisy map. The solvers know no model, no file and no exact solution."""
