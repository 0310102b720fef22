"""Solving a generated model: node sets, marching, refinement and the Solution."""
