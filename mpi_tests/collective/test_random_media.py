"""Rough fields, dependent inputs, multilevel sampling and the spatial error give the same answer on any ranks."""

import functools

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from tests.helpers import DISK, UNIT, flow_cell, jittered, needs_petsc

pytestmark = needs_petsc
PAIR = nl.Correlated([stats.lognorm(0.2), stats.uniform(1, 1)], 0.5)
COVARIANCE = nl.ExponentialCovariance(0.3, 0.3)
WELLS = [[0.31, 0.42], [0.7, 0.2]], [2.0, 0.7]
OUTPUTS = {"peak": lambda x, u: u.max(), "two": lambda x, u: u[[3, -3]]}
MULTILEVEL = nl.MultilevelMonteCarlo(0.01)


def load(x, xi):
    return (xi[0] * xi[1] + xi[2]) * (1 + x[:, 0])


def study(sampler, h=1 / 32, domain=UNIT, scheme=None, kind=nl.RandomField, source=load, **options):
    field = kind(domain, COVARIANCE, log=True).conditioned(*WELLS)
    data = {"source": source, "variables": [PAIR, stats.bernoulli(0.3)], "initial": 0.0 if "times" in options else None}
    problem = nl.Problem(
        domain, nl.ConstantKernel(2.8 * h), field, boundary=flow_cell(2) if domain is UNIT else 0, **data
    )
    return nl.solve(problem, scheme or nl.Meshfree(h), sampler, rtol=1e-11, outputs=OUTPUTS, **options)


def assert_same(first, second):
    np.testing.assert_allclose(first.nodes, second.nodes, rtol=1e-12)
    np.testing.assert_allclose([first.mean, first.std], [second.mean, second.std], atol=1e-7)
    assert [first.error.mean, first.error.std] == pytest.approx([second.error.mean, second.error.std], rel=1e-4)
    assert (first.spatial_error or 0) == pytest.approx(second.spatial_error or 0, rel=1e-3)
    others = {**second.outputs, **second.flows}
    for name, quantity in {**first.outputs, **first.flows}.items():
        np.testing.assert_allclose(quantity.values, others[name].values, atol=1e-7)


CASES = {
    "draws": (nl.MonteCarlo(5), {"h": 0.1, "spatial_error": "local"}),
    "a cloud": (nl.MonteCarlo(5), {"h": 0.1, "domain": DISK, "scheme": nl.Meshfree(points=jittered(DISK, 0.1, 0))}),
    "a grid": (
        nl.SparseGrid(1),
        {"h": 0.1, "kind": functools.partial(nl.KarhunenLoeve, modes=2, resolution=200), "spatial_error": "nonlocal"},
    ),
    "levels": (MULTILEVEL, {}),
    "levels in time": (nl.MultilevelMonteCarlo(0.012), {"times": [0.02, 0.04], "time_step": 0.02, "flux": True}),
}


@pytest.mark.parametrize("name", [*list(CASES)[:-1], pytest.param("levels in time", marks=pytest.mark.slow)])
def test_any_layout_gives_the_answer_of_one_rank(name, layouts, alone):
    sampler, options = CASES[name]
    expected = study(sampler, comm=alone, **options)
    assert (len(expected.statistics.get("levels", [])) > 1) == name.startswith("levels")
    for count in layouts:
        assert_same(study(sampler, ranks_per_solve=count, **options), expected)


def test_levels_in_parts(world, alone):
    whole = study(MULTILEVEL, comm=alone, spatial_error="local")
    part = study(MULTILEVEL, gather=False, ranks_per_solve=world.size, spatial_error="local")
    assert world.allreduce(len(part.points)) == len(whole.points)
    assert world.allreduce(part.std @ part.volumes) == pytest.approx(whole.std @ whole.volumes)
    assert part.spatial_error == pytest.approx(whole.spatial_error, rel=1e-3)


def test_an_error_on_one_rank_stops_all_and_the_levels_resume_on_other_ranks(world, folder, alone):
    calls = []

    def failing(x, xi):
        calls.append(world.rank == world.size - 1)
        if sum(calls) > 240 // world.size:
            raise ZeroDivisionError("on the last rank")
        return load(x, xi)

    with pytest.raises(nl.NlframeError, match="on the last rank"):
        study(MULTILEVEL, source=failing, checkpoint=folder, ranks_per_solve=1)
    resumed = study(MULTILEVEL, checkpoint=folder, ranks_per_solve=world.size)
    assert resumed.statistics["resumed"] > 0
    assert_same(resumed, study(MULTILEVEL, comm=alone))


@pytest.mark.filterwarnings("ignore:There is no estimate of the spatial error")
def test_other_lattices_that_fail_on_one_rank_are_done_without_by_all(world, layouts):
    h = 1 / 32

    def on_the_lattice(x, xi):
        if world.rank == world.size - 1 and not np.isclose(np.diff(np.unique(x[:, 1])).min(), h):
            raise ZeroDivisionError("on the last rank")
        return load(x, xi)

    for count in layouts:
        result = study(
            nl.MultilevelMonteCarlo(0.1), source=on_the_lattice, ranks_per_solve=count, spatial_error="local"
        )
        assert result.spatial_error is None
        assert "on the last rank" in result.statistics["one_level"]


def test_a_sample_within_a_function_is_one_field_on_all_ranks(world, alone):
    field = nl.RandomField(UNIT, COVARIANCE, log=True)
    problem = nl.Problem(UNIT, nl.ConstantKernel(0.14), source=lambda x: field.sample(x, 1, seed=4)[0])
    shared = nl.solve(problem, nl.Meshfree(0.05), ranks_per_solve=world.size)
    np.testing.assert_allclose(shared.mean, nl.solve(problem, nl.Meshfree(0.05), comm=alone).mean, atol=1e-8)
