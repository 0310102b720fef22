"""What a contract adds to a plain BSDE. Each feature is one object, and the solvers ask it, not about it."""
