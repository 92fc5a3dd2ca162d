"""Bounds on the limits at one operating point, which no disturbance can pass."""
