"""Approximate inverses of the bordered operator."""
