"""Lyapunov exponents, Floquet multipliers and bundles."""
