"""From a problem to points, bonds, weights and a boundary closure, divided among ranks."""
