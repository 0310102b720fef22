"""What a solve returns: the Solution, its surface, simulated paths, plots and export."""
