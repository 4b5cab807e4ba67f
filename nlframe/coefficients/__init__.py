"""Coefficients: the material, which may be random."""
