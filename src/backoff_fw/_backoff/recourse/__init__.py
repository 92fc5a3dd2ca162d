"""Designs whose adjustable decisions are set anew for each disturbance."""
