"""`airsweep.run` and `airsweep.load`: the commands' work, for a notebook or a script."""
