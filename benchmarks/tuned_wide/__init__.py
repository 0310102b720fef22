"""Families of 5 to 100 states that the methods were tuned on."""
