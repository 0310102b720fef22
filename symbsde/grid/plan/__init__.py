"""What every plan says of X, whichever operator made it, and what follows from that alone."""
