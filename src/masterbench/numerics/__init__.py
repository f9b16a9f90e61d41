"""Numerics that several families of methods share."""
