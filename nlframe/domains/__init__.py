"""Bodies: where the equation holds."""
