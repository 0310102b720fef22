"""The compiled half of the method of paths. It works on rows of LANES paths: see interface/paths.py."""
