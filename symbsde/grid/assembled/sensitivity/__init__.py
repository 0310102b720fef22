"""The derivatives of Y0 by the parameters."""
