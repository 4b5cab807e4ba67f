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


@pytest.mark.parametrize("value", [1e-6, 1e-8, 1e-10])
def test_the_level_of_a_core_in_a_poor_conductor(value):
    def shell(x):
        return np.where(abs(abs(x - 0.5).max(axis=1) - 0.2) < 0.05, value, 1.0)

    result = solved(UNIT, 1 / 80, shell, boundary=flow_cell(2), interfaces="sharp", points="centred")
    assert result.interpolate(result.mean, [[0.5, 0.5]]) == pytest.approx(0.5, abs=1e-3)  # By symmetry.


def test_a_contrast_beyond_round_off_is_warned_of():
    with pytest.warns(nl.NlframeWarning, match="contrast of over"):
        solved(UNIT, H, boundary=flow_cell(2), cracks=nl.Crack([[0.4, 0.2], [0.4, 0.8]], 1e16))


def test_a_coating_between_a_cloud_and_its_wall():
    result = solved(UNIT, H, layer(0, 1 - H / 5, 1, 0.01), boundary=flow_cell(2), interfaces="sharp", points="cloud")
    assert result.flows["xmin"].mean == pytest.approx(1 / (1 + 99 * H / 5), rel=1e-3)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_layer_that_holds_no_point_is_warned_of(dim):
    with pytest.warns(nl.NlframeWarning, match="leap over it"):
        solved(cube(dim), H, layer(0, 0.49, 0.4, 1e-4), boundary=flow_cell(dim), points="centred")


def test_a_cell_that_is_nearly_all_pore_takes_no_load():
    data = {"source": 1.0, "boundary": flow_cell(2) | {"xmin": surface(0.0)}, "interfaces": "sharp"}
    with pytest.warns(nl.NlframeWarning, match="falls on pores"):
        result = solved(UNIT, 0.05, lambda x: 1.0 * (x[:, 1] < 0.701), points="centred", **data)
    assert result.mean[result.interior].max() == pytest.approx(1 / 8, rel=0.01)
