"""Thin adapters that put other libraries in the matrix."""
