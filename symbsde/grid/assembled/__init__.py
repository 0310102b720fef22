"""The assembled operators."""
