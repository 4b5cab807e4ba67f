"""Kernels: how strongly two points interact at a distance."""
