"""The parameters of a run, and how their values are read."""
