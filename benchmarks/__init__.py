"""Measurements. `make bench` runs them all and rewrites the tables of docs/."""
