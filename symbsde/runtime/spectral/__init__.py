"""Node sets for many dimensions: u is a Hermite series in a frame that follows the law of X."""
