"""Searches of the model for what the levels might miss, made before any level is run."""
