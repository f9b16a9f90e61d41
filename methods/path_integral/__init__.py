"""The forward and backward path integrals as numerical methods."""
