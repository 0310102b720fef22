"""The time loop, its compiled steppers, and the search for a stationary solution."""
