"""Thin layers and sharp interfaces."""

import itertools

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from examples.paper.walls import turn, turned_box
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


HOLED = UNIT - nl.Ball([0.5, 0.5], 0.23)
ENDS = {"edge3": surface(1.0), "edge1": surface(0.0), "rest": nl.Flux(0.0)}


def sharp_flow(domain, h, material, boundary=None, **more):
    boundary = boundary or flow_cell(domain.dim)
    return solved(domain, h, material, boundary=boundary, interfaces="sharp", **more).flows[next(iter(boundary))]


@pytest.mark.parametrize(("points", "cells", "middle"), [("centred", 1, 0.5), ("lattice", 0.5, 0.4167)])
def test_a_barrier_is_tight_where_it_meets_a_curved_wall(points, cells, middle):
    def barrier(x):
        return 1.0 * (abs(x[:, 0] - middle) > cells * 0.025)

    assert abs(sharp_flow(HOLED, 0.05, barrier, points=points).mean) < 1e-7


@pytest.mark.parametrize("degrees", [10, 20, 30, 40])
def test_half_a_cell_across_a_turned_square(degrees):
    domain = turned_box(degrees, (1, 1))
    for points in ("lattice", "centred"):
        flow = sharp_flow(domain, H, lambda x: layer(0, 0.41, 0.5, 1e-4)(x @ turn(-degrees)), ENDS, points=points)
        assert flow.mean == pytest.approx(1 / (1 + H / 2 * 9999), rel=0.01)


@pytest.mark.parametrize(("degrees", "error"), [(10, 0.16), (30, 0.05), (45, 0.01)])
def test_one_cell_along_a_turned_square(degrees, error):
    domain = turned_box(degrees, (1, 1))
    flow = sharp_flow(domain, H / 2, lambda x: layer(1, 0.41, 0.5, 1e4)(x @ turn(-degrees)), ENDS)
    assert flow.mean == pytest.approx(1 + H / 2 * 9999, rel=error)


@pytest.mark.parametrize("shift", [0.01, 0.11, 0.41, 0.81])
def test_a_track_that_bends_carries_its_flow_wherever_it_lies(shift):
    half = 0.0125

    def track(points):
        x, y = (points - 0.05 * shift - 0.5).T
        arms = (abs(y + 0.2) < half) & (x < half) | (abs(y - 0.2) < half) & (x > -half)
        return np.where(arms | (abs(x) < half) & (abs(y) < 0.2 + half), 1e4, 1.0)

    squares = 1.4 / (2 * half) - 2 * 0.441  # A corner counts as 0.559 squares.
    assert sharp_flow(UNIT, 0.05, track, points="centred").mean == pytest.approx(1e4 / squares, rel=0.08)


def test_a_well_feeds_both_halves_of_a_layer_between_two_rows():
    drains = flow_cell(2) | {"xmin": surface(0.0)}
    material, well = layer(1, 0.5 - H / 4, 0.5, 1e4), nl.PointSource([0.5, 0.5], 1.0)
    result = solved(UNIT, H, material, source=well, boundary=drains, interfaces="sharp", points="centred")
    found = result.interpolate(result.mean, [[0.25, 0.5 - H / 2], [0.25, 0.5 + H / 2]])
    np.testing.assert_allclose(found, 0.125 / (1e4 * H / 2), rtol=0.08)


def sometimes(low, high):
    return lambda x, xi: layer(0, 0.48, 0.25, 1e-3 if low < xi[0] < high else 1.0)(x)


def test_a_layer_that_only_some_draws_have():
    flow = sharp_flow(UNIT, H, sometimes(0.55, 0.75), variables=[stats.uniform()], sampler=nl.QuasiMonteCarlo(32))
    assert flow.values.min() == pytest.approx(1 / (1 + H / 4 * 999), rel=1e-3)
    assert flow.values.max() == pytest.approx(1, rel=1e-3)


def test_a_layer_that_is_too_rare_to_be_found_is_warned_of():
    material, kernel = sometimes(0.6, 0.600001), nl.ConstantKernel(2.8 * H)
    problem = nl.Problem(UNIT, kernel, material, boundary=flow_cell(2), interfaces="sharp", variables=[stats.uniform()])
    with nl.assemble(problem, nl.Meshfree(H)) as system:
        with pytest.warns(nl.NlframeWarning, match="too seldom"):
            system.solve([0.6000005])
        assert system.solve([0.7]).flows["xmin"].mean == pytest.approx(1)


def test_a_wire_between_the_points_is_warned_of():
    def wire(x):
        return np.where(np.linalg.norm(x[:, 1:] - 0.5, axis=1) < 0.05, 1e4, 1.0)

    with pytest.warns(nl.NlframeWarning, match="is a wire"):
        sharp_flow(cube(3), 0.1, wire, points="centred")


def test_what_scattered_points_miss_is_warned_of():
    with pytest.warns(nl.NlframeWarning, match="good conductor is thinner"):
        sharp_flow(UNIT, H, lambda x: np.where(x[:, 1] > 0.999, 1e3, 1.0), points="cloud")
    with pytest.warns(nl.NlframeWarning, match="layer of high contrast"):
        solved(UNIT, H, lambda x: np.where(abs(x[:, 0] - 0.5) < H / 4, 1e-4, 1.0), source=1.0, points="cloud")


@pytest.mark.parametrize("what", ["source", "capacity", "reaction"])
def test_data_of_a_region_that_holds_no_point_are_warned_of(what):
    labels = np.zeros((20, 20), dtype=int)
    labels[8] = 1
    data = {"initial": 0.0, "options": {"times": [0.1]}, what: {0: 1.0, 1: 100.0}}
    with pytest.warns(nl.NlframeWarning, match=f"its {what} has no effect"):
        solved(nl.Voxels(labels, 0.05), 0.1, interfaces="sharp", points="centred", **data)


def test_flows_that_round_off_spoils_are_warned_of():
    kernel = nl.ConstantKernel(10.3 / 48)
    problem = nl.Problem(UNIT, kernel, lambda x: np.where(x[:, 0] < 0.5, 1.9e12, 1.0), boundary=flow_cell(2))
    with pytest.warns(nl.NlframeWarning, match="leaves the flows unbalanced"):
        nl.solve(problem, nl.Meshfree(1 / 48, centered=True))


@pytest.mark.parametrize("degrees", [10, 30, 45])
def test_nothing_leaks_across_a_slanted_conductor_with_a_cladding(degrees):
    domain = turned_box(degrees, (1, 1))

    def clad(x):
        offsets = abs((x @ turn(-degrees))[:, 0] - 0.43) / H
        return np.select([offsets < 0.25, offsets < 0.4], [1e4, 1e-4], 1.0)

    with pytest.warns(nl.NlframeWarning, match="may flow along it"):
        flow = sharp_flow(domain, H, clad, ENDS)
    assert flow.mean == pytest.approx(1 / (1 - 0.8 * H + 0.3 * H * 1e4), rel=0.05)
