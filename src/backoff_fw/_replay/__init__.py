"""What would have happened under recorded disturbances."""
