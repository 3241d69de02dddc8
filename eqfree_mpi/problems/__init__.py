"""The equations that Newton's method solves. A problem knows no solver, and runs no simulator."""
