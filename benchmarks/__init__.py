"""Measurements of speed and of the error estimate. Run a module with `python -m benchmarks.NAME`."""
