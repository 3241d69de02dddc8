"""A branch of fixed points as a parameter varies, and its bifurcations."""
