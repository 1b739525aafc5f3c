"""The invariance equation: its unknowns, its residual and its linearisation."""
