"""The ensemble: who runs which realization, with which key, and how their measures are summed."""
