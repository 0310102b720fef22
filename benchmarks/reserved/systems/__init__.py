"""Reserved families of systems in one or two states."""
