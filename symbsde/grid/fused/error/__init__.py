"""The parts of the error that the differences between levels do not show."""
