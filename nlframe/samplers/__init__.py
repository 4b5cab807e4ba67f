"""Samplers: at which values of the random variables to solve, and how to weigh the solutions."""
