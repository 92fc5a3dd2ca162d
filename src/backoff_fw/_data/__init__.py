"""Plant data, as historians export it."""
