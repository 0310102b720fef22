"""Declaring, validating and loading models."""
