"""Section 5.2 of Fan et al.: a square with a Gaussian random diffusivity. 16,129 unknowns, 385 nodes."""

import nlframe as nl

square = nl.Box([-1, -1], [1, 1])
field = nl.KarhunenLoeve(square, nl.GaussianCovariance(variance=1.0, length=1.0), mean=4.0, modes=4)
problem = nl.Problem(square, nl.ConstantKernel(horizon=2.8 / 64), field, source=1.0, boundary=0.0)
result = nl.solve(problem, nl.Meshfree(spacing=1 / 64), nl.SparseGrid(level=4))
result.write("square.vtu")

result.report()
