"""What is chosen once for all levels: where X goes, and so the nodes and the times of the steps."""
