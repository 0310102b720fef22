"""What a level looks at while it runs."""
