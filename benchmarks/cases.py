"""The studies that are timed. Each is (problem, discretization, sampler)."""

from typing import Any

import numpy as np
from scipy import ndimage, stats

import nlframe as nl

Study = tuple[nl.Problem, nl.Discretization, nl.StochasticSampler]
DISK = nl.Ball([0, 0], 1)


def _cube(dim: int) -> nl.Box:
    return nl.Box([-1] * dim, [1] * dim)


def _gaussian(dim: int = 2, floor: float | None = None) -> nl.KarhunenLoeve:
    return nl.KarhunenLoeve(_cube(dim), nl.GaussianCovariance(1.0, 1.0), mean=4.0, modes=4, floor=floor)


def _problem(domain: nl.Domain, h: float, field: Any, boundary: Any = 0.0) -> nl.Problem:
    return nl.Problem(domain, nl.ConstantKernel(2.8 * h), field, source=1.0, boundary=boundary)


def square(divisions: int = 64, sampler: nl.StochasticSampler | None = None) -> Study:
    """The README's study."""
    field = _gaussian(floor=0.1 if isinstance(sampler, nl.MonteCarlo) else None)  # Some draws are negative.
    problem = _problem(_cube(2), 1 / divisions, field, nl.Dirichlet(0.0, on="surface"))
    return problem, nl.Meshfree(1 / divisions), sampler or nl.SparseGrid(4)


def disk(divisions: int = 72, sampler: nl.StochasticSampler | None = None) -> Study:
    problem = _problem(DISK, 1 / divisions, _gaussian(), nl.Dirichlet(0.0, on="surface"))
    return problem, nl.Meshfree(1 / divisions), sampler or nl.SparseGrid(4)


def jittered_disk(divisions: int) -> np.ndarray:
    """A lattice over the disk and its collar, each point moved by up to 0.3 spacings."""
    axis = np.arange(-divisions - 4, divisions + 5)
    points = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    points = (points + np.random.default_rng(0).uniform(-0.3, 0.3, points.shape)) / divisions
    return points[np.linalg.norm(points, axis=1) < 1 + 3 / divisions]


def cloud() -> Study:
    return _problem(DISK, 1 / 72, _gaussian()), nl.Meshfree(points=jittered_disk(72)), nl.SparseGrid(4)


def lognormal() -> Study:
    field = nl.KarhunenLoeve(_cube(2), nl.GaussianCovariance(1.0, 0.7), modes=20, log=True)
    return _problem(_cube(2), 1 / 64, field), nl.Meshfree(1 / 64), nl.MonteCarlo(200)


def brick() -> Study:
    return _problem(_cube(3), 1 / 24, _gaussian(3)), nl.Meshfree(1 / 24), nl.SparseGrid(2)


def line() -> Study:
    def a(x: np.ndarray, xi: np.ndarray) -> np.ndarray:
        return 12 + (3 + np.sin(xi).sum()) * np.sin(x[:, 0])

    problem = nl.Problem(_cube(1), nl.ConstantKernel(0.038), a, source=1.0, variables=[stats.uniform(-0.1, 0.2)] * 5)
    return problem, nl.Meshfree(0.01, centered=True), nl.SparseGrid(4)


def ball() -> Study:
    problem = _problem(nl.Ball([0, 0, 0], 1), 1 / 29, _gaussian(3), nl.Dirichlet(0.0, on="surface"))
    return problem, nl.Meshfree(1 / 29), nl.SparseGrid(2)


def long_horizon(divisions: int = 96, sampler: nl.StochasticSampler | None = None) -> Study:
    field = nl.KarhunenLoeve(_cube(2), nl.GaussianCovariance(1.0, 0.7), modes=20, log=True)
    problem = nl.Problem(_cube(2), nl.ConstantKernel(0.25), field, source=1.0)
    return problem, nl.Meshfree(1 / divisions), sampler or nl.MonteCarlo(16)


def scan(side: int, sampler: nl.StochasticSampler, interfaces: str = "nonlocal") -> Study:
    """A flow cell of two random phases with a contrast of 1,000, whose features are some 15 voxels wide."""
    labels = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(side,) * 3), 4) > 0
    walls = {"xmin": nl.Dirichlet(1.0, on="surface"), "xmax": nl.Dirichlet(0.0, on="surface"), "rest": nl.Flux(0.0)}
    kernel = nl.ConstantKernel(2.8 / side)
    problem = nl.Problem(nl.Voxels(labels, 1 / side), kernel, {0: 1e-3, 1: 1.0}, boundary=walls, interfaces=interfaces)
    return problem, nl.Meshfree(1 / side, centered=True), sampler


def sharp_scan(side: int, sampler: nl.StochasticSampler) -> Study:
    return scan(side, sampler, "sharp")
