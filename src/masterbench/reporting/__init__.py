"""Plots and pages, built from stored results."""
