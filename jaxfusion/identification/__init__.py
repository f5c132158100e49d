"""Fitting models to readings."""
