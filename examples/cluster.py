"""A large study that can be killed and resumed: `cluster.py [points per side] [nodes]`. See cluster.slurm."""

import sys

import nlframe as nl

numbers = [int(word) for word in sys.argv[1:3] if word.isdigit()]
side, nodes = numbers + [16, 16][len(numbers) :]

cube = nl.Box([0, 0, 0], [1, 1, 1])
field = nl.KarhunenLoeve(cube, nl.GaussianCovariance(variance=0.25, length=0.5), modes=20, log=True)
problem = nl.Problem(cube, nl.ConstantKernel(2.8 / side), field, source=1.0, boundary=nl.Dirichlet(0.0, on="surface"))
result = nl.solve(problem, nl.Meshfree(1 / side), nl.QuasiMonteCarlo(nodes), checkpoint="cube-saved", gather=False)
result.write("cube/result.pvtu")
result.report()
