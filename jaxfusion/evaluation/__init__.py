"""Simulation, Monte Carlo and consistency diagnostics."""
