"""Reserved families with jumps in one or two states."""
