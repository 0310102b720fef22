"""The text: printing formulas, rendering templates and writing modules."""
