"""One level: its mesh, its terminal value, and the loop from T back to 0."""
