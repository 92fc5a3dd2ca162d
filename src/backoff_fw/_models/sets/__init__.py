"""The geometry of an uncertainty set."""
