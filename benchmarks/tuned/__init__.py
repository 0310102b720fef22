"""The families that the error estimate was tuned on. Their coverage proves little."""
