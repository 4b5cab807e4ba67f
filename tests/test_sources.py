"""Point sources, sources by region, capacity and reaction."""

import numpy as np
import pytest
from scipy import special, stats

import nlframe as nl
from tests.helpers import DISK, POINTS, UNIT, cube, flow_cell, solved, surface

WELL = np.array([0.0071, -0.0033])
HALVES = nl.Voxels([[0], [1]], voxel=[0.5, 1])


@pytest.mark.parametrize("points", POINTS)
def test_thiems_drawdown(points):
    result = solved(nl.Ball(WELL, 1), 1 / 32, 2.0, source=nl.PointSource(WELL, -3), boundary=surface(0), points=points)
    r = np.linalg.norm(result.points - WELL, axis=1)
    away = (r > 0.25) & (r < 0.8)
    np.testing.assert_allclose(result.mean[away], 3 / (4 * np.pi) * np.log(r[away]), rtol=0.01)


def test_theiss_drawdown_after_a_late_start():
    well = nl.PointSource(WELL, lambda t: -3.0 * (t > 0.3))
    data = {"source": well, "boundary": surface(0.0), "capacity": 40.0, "initial": 0.0}
    result = solved(DISK, 1 / 64, 2.0, options={"times": [0.8, 1.3]}, **data)
    r = np.linalg.norm(result.points - WELL, axis=1)
    away = (r > 0.15) & (r < 0.4)
    for t, u in zip(result.times - 0.3, result.mean):
        np.testing.assert_allclose(u[away], -3 / (8 * np.pi) * special.exp1(40 * r[away] ** 2 / (8 * t)), rtol=0.01)
    assert result.imbalance < 1e-8


@pytest.mark.parametrize("points", ["lattice", "centred"])
@pytest.mark.parametrize("place", [[0.5, 0.5], [0.333, 0.71], [0.42, 0], [0.61, 0.999], [1, 1], [0.01, 0.5], [0, 0.3]])
def test_a_well_delivers_its_rate_wherever_it_lies(place, points):
    walls = {"xmin": surface(0.0), "rest": nl.Flux(0.0)}
    data = {"source": [nl.PointSource(place, lambda xi: xi[0]), 0.5], "variables": [stats.norm(3)]}
    result = solved(UNIT, 0.1, boundary=walls, sampler=nl.TensorGrid(2), points=points, **data)
    np.testing.assert_allclose(result.flows["xmin"].values, [-2.5, -4.5], rtol=1e-7)


@pytest.mark.parametrize("points", POINTS)
@pytest.mark.parametrize("at", [0.5, 0.333, 0.03])
def test_a_wells_rate_is_split_by_the_lever_rule(at, points):
    walls = flow_cell(2) | {"xmin": surface(0.0)}
    result = solved(UNIT, 0.05, boundary=walls, source=nl.PointSource([at, 0.4], 1.0), points=points)
    assert result.flows["xmax"].mean == pytest.approx(-at, abs=5e-3)


def test_a_well_beside_a_crack_feeds_its_own_side():
    data = {"source": nl.PointSource([0.529, 0.5], 1.0), "cracks": nl.Crack([[0.53, 0], [0.53, 1]])}
    result = solved(UNIT, 0.1, boundary=flow_cell(2), **data)
    assert [result.flows[name].mean for name in ("xmin", "xmax")] == pytest.approx([-1, 0], abs=1e-7)


@pytest.mark.parametrize("value", [1e-6, 0])
def test_a_well_beside_a_barrier_feeds_its_own_side(value):
    data = {"source": nl.PointSource([0.505, 0.5], 1.0), "boundary": flow_cell(2), "interfaces": "sharp"}
    result = solved(UNIT, 0.05, lambda x: np.where(abs(x[:, 0] - 0.52) < 0.01, value, 1), points="centred", **data)
    assert result.flows["xmin"].mean == pytest.approx(-1, abs=1e-3)


def test_sources_by_region():
    result = solved(HALVES, 0.05, source={0: 2.0, "rest": lambda x: x[:, 1]}, points="centred", boundary=surface(0))
    assert result.flows["rest"].mean == pytest.approx(-1.25)


@pytest.mark.parametrize("points", POINTS)
def test_a_fin_with_a_random_reaction(points):
    walls = {"xmin": surface(300.0), "rest": nl.Flux(0.0)}
    data = {"reaction": lambda x, xi: xi[0], "variables": [stats.uniform(1, 8)], "boundary": walls}
    result = solved(UNIT, 1 / 48, sampler=nl.TensorGrid(2), points=points, **data)
    wave = np.sqrt(result.nodes[:, 0])
    np.testing.assert_allclose(result.flows["xmin"].values, 300 * wave * np.tanh(wave), rtol=5e-3)
    assert result.imbalance < (1e-3 if points == "cloud" else 1e-8)


def test_two_capacities_settle_at_their_weighted_mean():
    data = {"capacity": {0: lambda x, xi: xi[0], 1: 2.0}, "variables": [stats.uniform(1, 5)], "boundary": nl.Flux(0)}
    options = {"times": [50], "outputs": {"end": lambda x, u: u.mean()}}
    result = solved(
        HALVES,
        0.1,
        initial=lambda x: x[:, 0] < 0.5,
        points="centred",
        sampler=nl.TensorGrid(2),
        options=options,
        **data,
    )
    np.testing.assert_allclose(result.outputs["end"].values, result.nodes / (result.nodes + 2), rtol=1e-5)


def test_a_random_field_as_capacity_brings_its_variables():
    field = nl.KarhunenLoeve(cube(1), nl.GaussianCovariance(0.2, 1e3), modes=1, log=True)
    data = {"capacity": field, "reaction": 1.0, "initial": 1.0, "boundary": nl.Flux(0.0)}
    result = solved(cube(1), 0.1, sampler=nl.TensorGrid(7), options={"times": [1]}, **data)
    exact = stats.norm(0, np.sqrt(0.2)).expect(lambda g: np.exp(-np.exp(-g)), lb=-5, ub=5)
    np.testing.assert_allclose(result.mean, exact, rtol=1e-3)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda: {"source": nl.PointSource([2, 0.5], 1)}, "1 outside the body.*units"),
        (lambda: {"source": nl.PointSource(0.5, 1)}, "1-D, but the domain is 2-D"),
        (lambda: {"source": nl.PointSource([0.5, 0.5], lambda x, t: 1)}, "with no x"),
        (lambda: {"source": nl.PointSource([0.5, 0.5], np.nan)}, "rate"),
        (lambda: {"source": [1.0, 2.0, 3.0]}, "not an array"),
        (lambda: {"source": nl.PointSource([0.8, 0.5], 1), "coefficient": {0: 1, 1: 0}}, "in a pore"),
        (lambda: {"source": nl.PointSource([0.99, 0.5], 1), "cracks": nl.Crack([[0.98, 0], [0.98, 1]])}, "shut in"),
        (lambda: {"capacity": 0}, "capacity must be positive.*steady"),
        (lambda: {"capacity": lambda x: 0 * x[:, 0]}, "capacity is 0 at"),
        (lambda: {"reaction": -1}, "reaction must be positive or 0"),
        (lambda: {"reaction": {2: 1.0}}, "no region named '2'"),
    ],
)
def test_bad_data_are_refused(data, message):
    with pytest.raises(nl.InputError, match=message):
        solved(HALVES, 0.1, **data())
