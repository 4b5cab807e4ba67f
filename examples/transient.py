"""A hot spot spreads through an insulated plate of random diffusivity."""

import numpy as np

import nlframe as nl

plate = nl.Box([0, 0], [1, 1])
field = nl.KarhunenLoeve(plate, nl.GaussianCovariance(variance=0.25, length=0.6), modes=5, log=True)
problem = nl.Problem(
    plate,
    nl.ConstantKernel(horizon=2.8 / 40),
    field,
    boundary=nl.Flux(0.0),
    initial=lambda x: np.exp(-40 * ((x - [0.3, 0.4]) ** 2).sum(axis=1)),
)
result = nl.solve(
    problem,
    nl.Meshfree(spacing=1 / 40),
    nl.SparseGrid(level=2),
    times=np.geomspace(0.002, 0.128, 7),
    time_tol=1e-3,
    outputs={"peak": lambda x, u: u.max()},
)
result.write("spreading/plate.pvd")
result.plot("transient.png")
result.report()
