"""The mathematics: from a Spec to the formulas that a generated module needs."""
