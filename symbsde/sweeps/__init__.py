"""Solving one model at many points, in this process or on workers."""
