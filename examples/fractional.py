"""The fractional Laplacian of order 1/2 on the unit disk, with f = 1 and u = 0 outside, in a random medium."""

import numpy as np

import nlframe as nl

disk = nl.Ball([0, 0], 1)
kernel = nl.FractionalKernel(np.inf, order=0.5)
lattice = nl.Meshfree(1 / 48)

uniform = nl.solve(nl.Problem(disk, kernel, source=1.0), lattice)
print(f"In a uniform medium u(0) = {uniform.mean.max():.4f}, and the closed form is 2/π = {2 / np.pi:.4f}.")

medium = nl.KarhunenLoeve(disk, nl.GaussianCovariance(variance=0.25, length=1.0), energy=0.95, log=True)
result = nl.solve(nl.Problem(disk, kernel, medium, source=1.0), lattice, nl.QuasiMonteCarlo(128))
result.report()
result.plot("fractional.png")
