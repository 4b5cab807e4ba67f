"""The README's script: a heated square with a Gaussian random diffusivity. 16,129 unknowns, 385 nodes."""

import nlframe as nl

h = 1 / 64
square = nl.Box([-1, -1], [1, 1])
kernel = nl.ConstantKernel(horizon=2.8 * h)
field = nl.KarhunenLoeve(square, nl.GaussianCovariance(variance=1.0, length=1.0), mean=4.0, modes=4)
problem = nl.Problem(square, kernel, field, source=1.0, boundary=nl.Dirichlet(0.0, on="surface"))
result = nl.solve(problem, nl.Meshfree(spacing=h), nl.SparseGrid(level=4))
result.report()
result.plot("square.png")
result.write("square.vtu")
