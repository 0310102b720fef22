"""What the contract does to u: at T, on a date, against an obstacle, and on a barrier or a wall."""
