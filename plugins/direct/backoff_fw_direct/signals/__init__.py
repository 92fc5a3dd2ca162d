"""The search for the worst signal."""
