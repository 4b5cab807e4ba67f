"""Small studies that format version 1 got wrong, and two that it got right. tests/data holds a checkpoint of each."""

from pathlib import Path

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


def random_pulses(**arguments):
    """The first node has no load."""
    problem = nl.Problem(
        LINE,
        KERNEL,
        source=lambda x, xi, t: max(xi[0], 0) * ((24 * t) % 1 < 0.1),
        boundary=nl.Flux(0),
        initial=0,
        variables=[stats.norm()],
    )
    return nl.solve(problem, SCHEME, nl.SparseGrid(1, "nested"), times=[1], **arguments)


def swapped(**arguments):
    problem = nl.Problem(LINE, KERNEL, source=lambda x, xi: xi[0], variables=[stats.uniform(1, 1)])
    return nl.solve(problem, SCHEME, nl.TensorGrid(2), outputs={"peak": lambda u, xi: u.max()}, **arguments)


def instances(**arguments):
    """Two squares, of which the second was not moved to its place."""
    part = "*Node\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n*Element, type=CPS4\n1, 1, 2, 3, 4\n"
    placed = "*Instance, name={}, part=square\n{}, 0, 0\n*End Instance\n"
    assembly = f"*Assembly, name=all\n{placed.format('a', 0)}{placed.format('b', 1)}*End Assembly\n"
    Path("two.inp").write_text(f"*Part, name=square\n{part}*End Part\n{assembly}")
    return nl.solve(nl.Problem(nl.read_domain("two.inp"), KERNEL, source=1.0), SCHEME, **arguments)


def core(shell=1e-10, **arguments):
    """Version 2 got this wrong too: the core in the shell has u = 0.5 by symmetry, and was left at 0."""

    def material(x, xi):
        return np.where(abs(abs(x - 0.5).max(axis=1) - 0.25) < 0.1, shell, xi[0])

    walls = {"xmin": 1.0, "xmax": 0.0, "rest": nl.Flux(0)}
    problem = nl.Problem(
        nl.Box([0, 0], [1, 1]), nl.ConstantKernel(0.14), material, boundary=walls, variables=[stats.uniform(1, 1)]
    )
    return nl.solve(problem, nl.Meshfree(0.05, centered=True), nl.TensorGrid(2), **arguments)
