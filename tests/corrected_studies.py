"""Small studies that format version 1 got wrong, and two that it got right. tests/data holds a checkpoint of each."""

import numpy as np
from scipy import stats

import nlframe as nl

LINE, KERNEL, SCHEME = nl.Box(0, 1), nl.ConstantKernel(0.28), nl.Meshfree(0.1)


def lognormal(**arguments):
    problem = nl.Problem(LINE, KERNEL, lambda x, xi: xi[0], source=8.0, variables=[stats.lognorm(0.5)])
    return nl.solve(problem, SCHEME, nl.AdaptiveSparseGrid(0.1), **arguments)


def layers(**arguments):
    block = nl.Box([0, 0], [100, 10])
    field = nl.KarhunenLoeve(block, nl.MaternCovariance(1, [200, 2]), log=True, modes=4, resolution=60)
    problem = nl.Problem(block, nl.ConstantKernel(14), field, source=1.0)
    return nl.solve(problem, nl.Meshfree(5), nl.MonteCarlo(2), **arguments)


def _heated(source, **arguments):
    problem = nl.Problem(LINE, KERNEL, source=source, boundary=nl.Flux(0), initial=0, variables=[stats.uniform(1, 1)])
    return nl.solve(problem, SCHEME, nl.TensorGrid(2), times=[1], **arguments)


def pulses(**arguments):
    return _heated(lambda x, xi, t: xi[0] * ((24 * t) % 1 < 0.1), **arguments)


def wave(**arguments):
    return _heated(lambda x, xi, t: xi[0] * np.sin(5 * t + x[:, 0]), **arguments)


def _between_hot_walls(contrast, **arguments):
    wall = nl.Dirichlet(300.0, on="surface")
    problem = nl.Problem(
        nl.Box([0, 0], [1, 1]),
        nl.ConstantKernel(0.2),
        lambda x, xi: np.where(x[:, 0] < 0.5, contrast, xi[0]),
        source=1.0,
        boundary={"xmin": wall, "xmax": wall, "rest": nl.Flux(0)},
        variables=[stats.uniform(0.8, 0.4)],
    )
    return nl.solve(problem, nl.Meshfree(1 / 14, centered=True), nl.TensorGrid(2), **arguments)


def contrast(**arguments):
    return _between_hot_walls(1e8, **arguments)


def offset(**arguments):
    return _between_hot_walls(1.0, **arguments)
