"""Shocks of Burgers' equation, as sticky particles. `bands` has lift, evolve and restrict."""
