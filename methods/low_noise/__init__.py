"""Approximations for large counts."""
