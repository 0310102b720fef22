"""Families of 5 to 100 states that nothing was tuned on."""
