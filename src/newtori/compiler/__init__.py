"""Traces a NumPy field into machine code, with its derivative and its Runge–Kutta steps."""
