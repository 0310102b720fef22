"""The full-grid node set, which the paper's scheme and the second-order scheme share."""
