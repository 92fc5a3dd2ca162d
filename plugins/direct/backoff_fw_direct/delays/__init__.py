"""Simulation with true dead times."""
