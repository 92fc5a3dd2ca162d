"""Back-offs for limits that must hold a share of the time, under random disturbances."""
