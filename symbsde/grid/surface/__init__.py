"""u on a region, from the slices that the levels keep."""
