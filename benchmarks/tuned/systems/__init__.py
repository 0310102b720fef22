"""Systems of equations that nothing was tuned on."""
