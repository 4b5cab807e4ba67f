"""Thin layers and sharp interfaces."""

import itertools

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from tests.helpers import DISK, UNIT, cube, flow_cell, solved, surface

H = 1 / 16


def layer(axis, start, cells, value):
    return lambda x: np.where((x[:, axis] > start) & (x[:, axis] < start + cells * H), value, 1.0)


@pytest.mark.parametrize(("dim", "cells"), [(1, 0.5), (2, 0.5), (2, 1), (2, 1.7), (2, 4)])
def test_a_layer_across_and_along(dim, cells):
    width = cells * H
    for value, start, points in itertools.product([1e-4, 1e4], [0.5, 0.4771], ["lattice", "centred"]):
        exact = [1 / (1 - width + width / value), 1 - width + width * value]
        for axis in range(dim):
            material = layer(axis, start, cells, value)
            result = solved(cube(dim), H, material, boundary=flow_cell(dim), interfaces="sharp", points=points)
            assert result.flows["xmin"].mean == pytest.approx(exact[axis], rel=0.01)


@pytest.mark.parametrize(("axis", "value", "exact"), [(0, 1e-4, 1 / 313.47), (2, 1e4, 313.47)])
def test_a_layer_in_3d(axis, value, exact):
    slab = nl.Box([0, 0, 0], [1, 0.25, 1])
    result = solved(slab, H, layer(axis, 0.4771, 0.5, value), boundary=flow_cell(3), interfaces="sharp")
    assert result.flows["xmin"].mean == pytest.approx(exact / 4, rel=0.01)


@pytest.mark.parametrize("points", ["lattice", "cloud"])
def test_a_curved_barrier(points):
    def material(x):
        return np.where(abs(np.linalg.norm(x, axis=1) - 0.5) < H / 4, 1e-4, 1.0)

    data = {"source": nl.PointSource([0, 0], 1.0), "boundary": surface(0.0), "interfaces": "sharp"}
    result = solved(DISK, H, material, points=points, **data)
    exact = (np.log(4) + (1e4 - 1) * np.log((2 + H) / (2 - H))) / (2 * np.pi)
    assert result.interpolate(result.mean, [[0.25, 0]]) == pytest.approx(exact, rel=0.01)


def test_a_layer_of_random_thickness_and_conductivity():
    def material(x, xi):
        return layer(0, 0.4, xi[0], xi[1])(x)

    data = {"variables": [stats.uniform(0.5, 2), stats.loguniform(1e-4, 1e-2)], "boundary": flow_cell(2)}
    result = solved(UNIT, H, material, interfaces="sharp", sampler=nl.MonteCarlo(4), **data)
    cells, value = result.nodes.T
    np.testing.assert_allclose(1 / result.flows["xmin"].values, 1 + cells * H * (1 / value - 1), rtol=1e-3)


@pytest.mark.parametrize(("dim", "value"), [(1, 1e-4), (2, 1e-2), (2, 1e2), (3, 1e-4)])
def test_by_default_a_layer_that_bonds_leap_is_warned_of(dim, value):
    with pytest.warns(nl.NlframeWarning, match='leap over it.*interfaces="sharp"'):
        solved(cube(dim), H, layer(0, 0.5, 1, value), boundary=flow_cell(dim), points="centred")


def test_a_thick_layer_or_a_round_grain_is_not():
    thick = solved(UNIT, H, layer(0, 0.25, 8, 0.01), boundary=flow_cell(2), points="centred")
    assert thick.flows["xmin"].mean == pytest.approx(1 / 50.5, rel=0.1)
    grain = solved(DISK, H, lambda x: np.where(np.linalg.norm(x, axis=1) < 0.51, 1e3, 1), source=1, boundary=surface(0))
    assert grain.mean.max() == pytest.approx((1 - 0.51**2) / 4, rel=0.1)


def test_sharp_interfaces_need_a_local_diffusivity():
    class TwoPoint(nl.Coefficient):
        def bond(self, x, y, xi):
            return 1.0

    with pytest.raises(nl.InputError, match="needs a local diffusivity"):
        solved(UNIT, H, TwoPoint(), interfaces="sharp")
