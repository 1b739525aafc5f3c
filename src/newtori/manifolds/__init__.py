"""Stable and unstable manifolds: their series, their growth by the dynamics, and where they meet."""
