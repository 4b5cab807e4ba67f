"""The flow through each condition, and the balance."""

import shutil

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from examples.paper import walls
from tests.helpers import ANNULUS, DATA, DISK, UNIT, Smooth, order, surface

SQUARE = walls.turned_box(0, (1, 1))
KERNEL, SCHEME = nl.ConstantKernel(0.14), nl.Meshfree(0.05)


@pytest.mark.parametrize(
    "case",
    [
        walls.CASES["Annulus, surface data"],
        walls.CASES["Annulus, collar data"],
        walls.polygon_case(walls.TURNED, None, walls.GIVEN, None, walls.GIVEN, divisions=(32, 64, 128)),
        walls.polygon_case(SQUARE, None, walls.GIVEN, None, walls.GIVEN),
        walls.polygon_case(SQUARE, None, Smooth.u, None, Smooth.u),
        walls.polygon_case(SQUARE, walls.GIVEN, None, None, walls.GIVEN),
        walls.polygon_case(SQUARE, *[Smooth.u] * 4),
    ],
)
def test_flows_are_second_order(case):
    assert order(case.errors()[1]) > 1.9


@pytest.mark.parametrize("boundary", [0.0, surface(0.0)])
@pytest.mark.parametrize("domain", [UNIT, DISK, nl.Box(0, 1), nl.Ball([0, 0, 0], 0.5)])
def test_all_of_a_source_leaves(domain, boundary):
    result = nl.solve(nl.Problem(domain, KERNEL, source=3.0, boundary=boundary), SCHEME)
    assert list(result.flows) == ["rest"]
    assert result.flows["rest"].mean == pytest.approx(-3 * domain.volume, rel=2e-3)
    assert result.imbalance < 1e-7


def ring(**changes):
    """Its conductance is 2 π a / log 2.5, with a uniform on (1, 2)."""
    data = {"boundary": {"inner": surface(1.0), "outer": surface(0.0)}, "variables": [stats.uniform(1, 1)]}
    return nl.Problem(ANNULUS, KERNEL, lambda x, xi: xi[0], **data | changes)


@pytest.mark.parametrize(
    "sampler",
    [nl.SparseGrid(2), nl.TensorGrid(3), nl.AdaptiveSparseGrid(1e-4), nl.MonteCarlo(6), nl.QuasiMonteCarlo(8)],
)
def test_every_sampler_gives_the_flows_statistics(sampler):
    result = nl.solve(ring(), SCHEME, sampler, outputs={"ratio": lambda x, u, flows, xi: flows["inner"] / xi[0]})
    flow, unit = result.flows["inner"], 2 * np.pi / np.log(2.5)
    np.testing.assert_allclose(flow.values, unit * result.nodes[:, 0], rtol=5e-3)
    np.testing.assert_allclose(result.outputs["ratio"].values, unit, rtol=5e-3)
    np.testing.assert_allclose(result.flows["outer"].values, -flow.values, rtol=1e-6)
    assert flow.mean == pytest.approx(result.weights @ flow.values)
    if not isinstance(sampler, nl.MonteCarlo | nl.QuasiMonteCarlo):
        assert (flow.std, flow.quantile(0.9)) == pytest.approx((unit / 12**0.5, 1.9 * unit), rel=5e-3)
    assert f"flow inner  {flow!r}" in str(result)
    assert "imbalance" in str(result)


@pytest.mark.parametrize("length", [1.0, 1.0013])
def test_flows_in_time_follow_a_decaying_wave(length):
    rate, times = (np.pi / 2 / length) ** 2, np.array([0.05, 0.2, 0.5])
    problem = nl.Problem(
        nl.Box(0, length),
        nl.ConstantKernel(0.028),
        boundary={"xmin": surface(0.0), "xmax": nl.Flux(0.0)},
        initial=lambda x: np.sin(rate**0.5 * x[:, 0]),
    )
    result = nl.solve(problem, nl.Meshfree(0.01), times=times, outputs={"heat": lambda x, u, volumes: u @ volumes})
    np.testing.assert_allclose(result.flows["xmin"].mean, -(rate**0.5) * np.exp(-rate * times), rtol=1e-3)
    np.testing.assert_allclose(result.outputs["heat"].mean, result.mean @ result.volumes)
    assert result.imbalance < 1e-9


@pytest.mark.parametrize("domain", [UNIT, DISK])
def test_a_rising_wall_pays_for_all_that_is_stored(domain):
    """u = t + r² / 4 has du/dt = 1 everywhere."""

    def u(x, t=0.0):
        return t + (x**2).sum(axis=1) / 4

    result = nl.solve(nl.Problem(domain, KERNEL, boundary=surface(u), initial=lambda x: u(x)), SCHEME, times=[0.5])
    assert result.flows["rest"].mean == pytest.approx([domain.volume], rel=1e-3)


def test_every_key_of_the_boundary_has_a_flow():
    boundary = dict.fromkeys([*UNIT.boundaries, "rest"], 0.0)
    flows = nl.solve(nl.Problem(UNIT, KERNEL, source=1.0, boundary=boundary), SCHEME).flows
    assert [flows[name].mean for name in boundary] == pytest.approx([-0.25] * 4 + [0], abs=1e-8)
    with pytest.raises(KeyError, match="The conditions are: 'xmin'"):
        flows["left"]


def test_an_output_keeps_a_volumes_of_its_own():
    outputs = {"own": lambda x, u, volumes=7.0: volumes, "ours": lambda x, u, volumes=None: volumes.sum()}
    found = nl.solve(nl.Problem(DISK, KERNEL, boundary=surface(0.0)), SCHEME, outputs=outputs).outputs
    assert (found["own"].mean, found["ours"].mean) == pytest.approx((7, np.pi), rel=1e-5)


@pytest.mark.parametrize("domain", [UNIT, DISK])
def test_a_constant_solution_has_no_imbalance(domain):
    result = nl.solve(nl.Problem(domain, KERNEL, Smooth.a, boundary=surface(300.0)), SCHEME)
    assert result.imbalance < 1e-6
    assert abs(result.flows["rest"].mean) < 1e-8


def test_a_large_imbalance_is_warned_of_with_its_remedy():
    with pytest.warns(nl.NlframeWarning, match=r"imbalance of 2.0%.*Balance them"):
        result = nl.solve(nl.Problem(DISK, KERNEL, source=1.0, boundary=nl.Flux(-0.48)), SCHEME)
    assert result.imbalance == pytest.approx(0.04 / 1.96, rel=1e-3)
    with pytest.warns(nl.NlframeWarning, match="Lower rtol"):
        nl.solve(nl.Problem(DISK, KERNEL, source=1.0), SCHEME, rtol=0.9, petsc_options=None)


def assert_same_flows(first, second):
    assert list(first.flows) == list(second.flows)
    for name, flow in first.flows.items():
        other = second.flows[name]
        np.testing.assert_allclose(
            [*flow.values, flow.std, flow.quantile(0.3)], [*other.values, other.std, other.quantile(0.3)], atol=1e-8
        )


def stored_study(**arguments):
    body = UNIT - nl.Box([0.4, 0.3], [0.65, 2])
    boundary = {"xmin": surface(1.0), "xmax": surface(0.0), "rest": nl.Flux(0.0)}
    problem = nl.Problem(
        body, nl.ConstantKernel(0.5), lambda x, xi: xi[0] + x[:, 0], boundary=boundary, variables=[stats.uniform(1, 1)]
    )
    return nl.solve(problem, nl.Meshfree(0.2), nl.SparseGrid(3), rtol=1e-12, **arguments)


@pytest.mark.parametrize("checkpoint", ["checkpoint-v2", "checkpoint-v3"])
def test_stored_files_from_version_2_on_hold_the_flows(checkpoint):
    result = stored_study()
    result.save("saved.npz")
    shutil.copytree(DATA / checkpoint, "saved")
    resumed = stored_study(checkpoint="saved")
    assert resumed.statistics["resumed"] == len(result.nodes)
    beside_the_gap = [[0.4, 0.8], [0.65, 0.8]]
    for stored in (resumed, nl.load_result("saved.npz"), nl.load_result(DATA / "result-v2.npz")):
        assert_same_flows(stored, result)
        assert stored.imbalance < 1e-10
        np.testing.assert_allclose(*(r.interpolate(r.mean, beside_the_gap) for r in (stored, result)), atol=1e-9)


def test_a_result_of_version_1_says_that_it_has_no_flows():
    loaded = nl.load_result(DATA / "result-v1.npz")
    with pytest.warns(nl.NlframeWarning, match="version 1, which holds no flows"):
        assert loaded.flows == {}
    assert np.isnan(loaded.imbalance)


def test_a_checkpoint_by_fitted_mirror_values_is_refused_and_left_alone(tmp_path):
    shutil.copytree(DATA / "checkpoint-v1-fitted-walls", "saved")
    before = {path: path.read_bytes() for path in tmp_path.glob("saved/piece*")}
    with pytest.raises(nl.InputError, match="since been corrected: walls .* are now cut cells"):
        stored_study(checkpoint="saved")
    assert {path: path.read_bytes() for path in tmp_path.glob("saved/piece*")} == before


def box_study(**arguments):
    boundary = {"xmin": surface(Smooth.u), "ymin": Smooth.u, "rest": nl.Flux(lambda x: 1 + x[:, 0] - x[:, 1])}
    problem = nl.Problem(
        nl.Box([0, 0], [1, 0.9]),
        nl.ConstantKernel(0.5),
        lambda x, xi: xi[0] + x[:, 0],
        boundary=boundary,
        variables=[stats.uniform(1, 1)],
    )
    return nl.solve(problem, nl.Meshfree(0.2), nl.SparseGrid(3), rtol=1e-12, surrogate=True, **arguments)


def test_a_box_that_fits_the_lattice_resumes_version_1_with_its_numbers():
    shutil.copytree(DATA / "checkpoint-v1-box", "saved")
    resumed, fresh = box_study(checkpoint="saved"), box_study()
    assert (resumed.statistics["resumed"], resumed.statistics["solves"]) == (len(fresh.nodes), 0)
    np.testing.assert_allclose([resumed.mean, resumed.std], [fresh.mean, fresh.std], atol=1e-10)
    assert_same_flows(resumed, fresh)
