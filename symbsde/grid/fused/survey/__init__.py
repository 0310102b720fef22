"""What is looked for in the model before any level is run."""
