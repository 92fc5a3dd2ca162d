"""Interfaces, hooks, the registry and the context that parts work in."""
