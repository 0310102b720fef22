"""What is chosen once for all the levels of a solve."""
