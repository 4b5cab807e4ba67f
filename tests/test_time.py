"""Diffusion in time."""

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from nlframe.solvers.assembled import AssembledOperator as Operator
from tests.helpers import ANNULUS, DISK, UNIT, l2, order, surface

KERNEL, SCHEME = nl.ConstantKernel(2.8 / 20), nl.Meshfree(1 / 20)


def blob(x):
    return np.exp(-20 * ((x - 0.3) ** 2).sum(axis=1))


def moving(x, t):
    return np.cos(5 * t) * (1 + x[:, 0] ** 2) + np.exp(-t) * x[:, 1]


def forced(boundary):
    """The solution `moving` is quadratic in x, so that the only error is that of the time steps."""

    def source(x, t):
        return -5 * np.sin(5 * t) * (1 + x[:, 0] ** 2) - np.exp(-t) * x[:, 1] - 2 * np.cos(5 * t)

    return nl.Problem(UNIT, KERNEL, source=source, boundary=boundary, initial=lambda x: moving(x, 0))


@pytest.mark.parametrize("boundary", [moving, {"xmax": nl.Flux(lambda x, t: 2 * np.cos(5 * t)), "rest": moving}])
def test_second_order_in_time(boundary):
    results = [nl.solve(forced(boundary), SCHEME, times=[1.0], time_step=1 / n, rtol=1e-12) for n in (20, 40, 80)]
    assert order([l2(r, r.mean[0] - moving(r.points, 1.0)) for r in results]) > 1.9


@pytest.mark.parametrize("times", [[2.0], [0, 1e-3, 0.7, 2.0], np.linspace(0.01, 2, 200)])
def test_the_chosen_step_meets_the_tolerance_whatever_the_output_times(times):
    result = nl.solve(forced(moving), SCHEME, times=times)
    assert result.mean.shape == (len(times), len(result.points))
    assert l2(result, result.mean - [moving(result.points, t) for t in times]).max() < 2e-4


def test_a_large_step_damps_rough_data():
    problem = nl.Problem(UNIT, KERNEL, initial=lambda x: np.sign(np.sin(50 * x[:, 0])))
    assert abs(nl.solve(problem, SCHEME, times=[1e4], time_step=1e4).mean).max() < 1e-4


@pytest.mark.parametrize("offset", [0, 300])
def test_a_random_decay_rate(offset):
    h, times = 1 / 200, np.array([0.02, 0.1, 0.3])
    problem = nl.Problem(
        nl.Box(0, 1),
        nl.ConstantKernel(2.8 * h),
        lambda x, xi: xi[0],
        boundary=surface(offset),
        initial=lambda x: offset + np.sin(np.pi * x[:, 0]),
        variables=[stats.uniform(0.5, 1)],
    )
    result = nl.solve(
        problem,
        nl.Meshfree(h),
        nl.SparseGrid(5),
        times=times,
        surrogate=True,
        outputs={"peak": lambda x, u: u.max() - offset},
        rtol=1e-10,
    )
    first, second = ((np.exp(-0.5 * rate) - np.exp(-1.5 * rate)) / rate for rate in np.outer([1, 2], np.pi**2 * times))
    peak = result.outputs["peak"]
    np.testing.assert_allclose([peak.mean, peak.std], [first, np.sqrt(second - first**2)], rtol=1e-3)
    np.testing.assert_allclose(result.mean.max(axis=1) - offset, first, rtol=1e-3)
    np.testing.assert_allclose(peak.quantile(0.25), np.exp(-1.25 * np.pi**2 * times), rtol=3e-3)
    np.testing.assert_allclose(result([0.8]).max(axis=1) - offset, np.exp(-0.8 * np.pi**2 * times), rtol=3e-3)
    assert result.sobol.shape == (3, 1, len(result.points))
    assert result.covariance([0.5, 0.25]).shape == (3, 2, 2)


@pytest.mark.parametrize(
    "sampler", [nl.MonteCarlo(3), nl.QuasiMonteCarlo(4), nl.TensorGrid(2), nl.AdaptiveSparseGrid(1e-3)]
)
def test_every_sampler_and_one_refill_per_node(sampler, monkeypatch):
    fills, refill = [], Operator.refill
    monkeypatch.setattr(Operator, "refill", lambda self, xi: fills.append(1) or refill(self, xi))
    problem = nl.Problem(
        nl.Box(0, 1),
        KERNEL,
        lambda x, xi: xi[0],
        source=lambda x, xi: xi[0],
        boundary=nl.Flux(0),
        initial=1.0,
        variables=[stats.uniform(1, 1)],
    )
    result = nl.solve(problem, SCHEME, sampler, times=[1, 2])
    np.testing.assert_allclose(result.mean[1], 1 + 2 * result.weights @ result.nodes[:, 0], rtol=1e-8)
    assert len(fills) == len(result.nodes)


@pytest.mark.parametrize("coefficient", [1.0, lambda x: np.exp(np.sin(5 * x[:, 0] * x[:, 1]))])
@pytest.mark.parametrize(("domain", "centered"), [(UNIT, False), (UNIT, True), (DISK, False)])
def test_an_insulated_body_keeps_its_total(coefficient, domain, centered):
    problem = nl.Problem(domain, KERNEL, coefficient, boundary=nl.Flux(0.0), initial=blob)
    result = nl.solve(problem, nl.Meshfree(1 / 20, centered=centered), times=[0, 0.01, 10])
    totals = result.mean @ result.volumes
    np.testing.assert_allclose(totals, totals[0], rtol=1e-12)
    np.testing.assert_allclose(result.mean[-1], totals[0] / result.volumes.sum(), rtol=1e-5)


def test_a_long_run_reaches_the_steady_answer():
    data = {
        "coefficient": lambda x: 2 + x[:, 0],
        "source": 1.0,
        "boundary": {"inner": surface(1.0), "outer": nl.Flux(-0.2)},
    }
    steady = nl.solve(nl.Problem(ANNULUS, KERNEL, **data), SCHEME)
    late = nl.solve(nl.Problem(ANNULUS, KERNEL, initial=0.0, **data), SCHEME, times=[1000.0])
    np.testing.assert_allclose(late.mean[0], steady.mean, atol=1e-6)


def test_a_pulse_after_a_quiet_spell_is_not_stepped_over():
    problem = nl.Problem(
        nl.Box(0, 1), KERNEL, source=lambda x, t: float(0.61 < t < 0.66), boundary=nl.Flux(0), initial=0.0
    )
    np.testing.assert_allclose(nl.solve(problem, SCHEME, times=[1.0]).mean, 0.05, rtol=1e-3)


def total_of(source, times, **arguments):
    """In an insulated bar, u is the integral of the source over time."""
    problem = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28), source=source, boundary=nl.Flux(0), initial=0.0)
    result = nl.solve(problem, nl.Meshfree(0.1), times=times, **arguments)
    return result.mean[-1] @ result.volumes


SHORT_LOADS = {
    "decay in a long run": (lambda x, t: np.exp(-t / 0.1), [1e6]),
    "on at the start": (lambda x, t: float(t < 0.1), [0.05, 1e6]),
    "on around an output": (lambda x, t: float(5 < t < 5.1), [5.05, 1e4]),
    "train": (lambda x, t: float((24 * t) % 1 < 0.1), [1]),
    "sparse train": (lambda x, t: 10 * float((7 * t + 0.3) % 1 < 0.01), [1]),
    "thin train from the start": (lambda x, t: 1e2 / 21 * (t % 1 < 0.001), [20.7]),
    "thin train of an odd period": (lambda x, t: 80 * (24 * t % 1 < 0.00125), [1 - 1e-6]),
    "after a far stronger flash": (lambda x, t: 50 * (3 < t < 3.001) + 0.05 * (50.2 < t < 51.2), [3.0005, 100]),
    "smooth flash": (lambda x, t: 0.1 * stats.norm.pdf(t, 0.613, 1e-3), [1]),
    "on top of a ramp": (lambda x, t: t - 0.5 + 50 * float(0.31 < t < 0.312), [1]),
    "in one place": (lambda x, t: 100 * x[:, 0] * float(0.31 < t < 0.312), [1]),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * ("thin" in n)) for n in SHORT_LOADS])
def test_a_short_load_delivers_its_total(name):
    assert total_of(*SHORT_LOADS[name]) == pytest.approx(0.1, rel=1e-3)


def test_a_fixed_step_does_not_pass_over_pulses():
    assert total_of(*SHORT_LOADS["train"], time_step=1 / 12) == pytest.approx(0.1, rel=1e-6)


def test_a_pulse_too_short_to_find_is_named_by_its_switch_times():
    start, end = 123.4, 123.4001
    total = total_of(lambda x, t: 1e3 * (start < t < end), [1e4], switch_times=[start, end])
    assert total == pytest.approx(0.1, rel=1e-5)


@pytest.mark.slow
def test_a_train_of_pulses_too_short_to_find_is_warned_of():
    with pytest.warns(nl.NlframeWarning, match="may have been missed.*switch_times"):
        total_of(lambda x, t: float((499 * t + 0.3) % 1 < 0.002), [1], time_step=0.1)


@pytest.mark.slow
def test_a_train_at_round_times_is_found_however_thin_and_warned_of():
    with pytest.warns(nl.NlframeWarning, match="may have been missed"):
        total = total_of(lambda x, t: 1e6 * (0.5 < t % 1 < 0.500001), [20], time_step=1)
    assert total == pytest.approx(20, rel=1e-5)


def test_the_search_can_be_spared():
    times = []
    total = total_of(lambda x, t: times.append(t) or 2 * t, [1], time_step=0.1, switch_times=False)
    assert (total, len(times) < 50) == (pytest.approx(1), True)


@pytest.mark.slow
def test_a_pulse_of_flux_at_a_random_time():
    heater = nl.Flux(lambda x, xi, t: 50.0 * (xi[0] < t < xi[0] + 0.002))
    problem = nl.Problem(
        nl.Box(0, 1),
        KERNEL,
        boundary={"xmin": heater, "xmax": nl.Flux(0)},
        initial=0,
        variables=[stats.uniform(0, 0.9)],
    )
    outputs = {"heat": lambda x, u, volumes: u @ volumes}
    result = nl.solve(problem, SCHEME, nl.MonteCarlo(3), times=[1], outputs=outputs, time_tol=1e-2)
    np.testing.assert_allclose(result.outputs["heat"].values, 0.1, rtol=1e-6)


def test_a_step_that_cannot_meet_its_tolerance_is_warned_of():
    with pytest.warns(nl.NlframeWarning, match="failed their error test"):
        total_of(lambda x, t: (abs(t - 0.4321) + 1e-300) ** -0.9, [1], time_tol=1e-3)


def test_a_load_of_round_off_is_not_taken_for_pulses():
    times = []

    def nothing(x, t):
        times.append(t)
        return np.sin(t + x[:, 0]) ** 2 + np.cos(t + x[:, 0]) ** 2 - 1

    nl.solve(nl.Problem(UNIT, KERNEL, source=nothing, boundary=1.0, initial=0.0), SCHEME, times=[1], time_step=0.1)
    assert len(times) < 2000
