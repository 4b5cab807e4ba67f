"""Multilevel Monte Carlo: it is unbiased for the user's own problem, and its errors are honest."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from nlframe.parallel.communicator import Communicator
from nlframe.results.differences import PairMoments
from tests.helpers import DATA, DISK, POINTS, UNIT, l2, solved, surface
from tests.test_checkpoint import contents

ROD = nl.Box(0, 1)
ROUGH = nl.RandomField(ROD, nl.ExponentialCovariance(0.5, 0.05), log=True)
LAW = stats.lognorm(0.3)
RARE = stats.bernoulli(0.004)


def rod(sampler, source=1.0, **options):
    options["outputs"] = {"peak": lambda x, u: u.max(), "two": lambda x, u: u[[500, 1500]]}
    return solved(ROD, 1 / 2048, ROUGH, source=source, boundary=surface(0.0), sampler=sampler, options=options)


def test_streamed_pair_moments_are_numpys():
    fine = 1e6 + np.random.default_rng(0).gamma(2, size=(50, 3))
    coarse = fine + 1e-3 * np.sin(fine)
    total = PairMoments.empty((3,))
    for part in (slice(20), slice(20, 20), slice(20, 50)):
        own = PairMoments.empty((3,))
        for pair in zip(fine[part], coarse[part]):
            own.add(*pair)
        total = total.merged(own, Communicator())
    squares = (fine - fine.mean(axis=0)) ** 2 - (coarse - coarse.mean(axis=0)) ** 2
    variances = [np.var(values, axis=0, ddof=1) for values in (fine, coarse, fine - coarse, squares)]
    for found in (total.statistics(), PairMoments.of_table(fine, coarse).statistics()):
        np.testing.assert_allclose([found.fine, found.coarse, found.difference, found.of_squares], variances, rtol=1e-5)
        np.testing.assert_allclose(found.mean, (fine - coarse).mean(axis=0))


def assert_within_errors(result, unit):
    """For a solution that is `unit`'s times a variable of the LAW."""
    assert len(result.statistics["levels"]) > 1
    assert (abs(result.mean - LAW.mean() * unit.mean) <= 4.5 * result.mean_error + 1e-9).all()
    assert (abs(result.std - LAW.std() * abs(unit.mean)) <= 4.5 * result.std_error + 1e-9).all()


@pytest.mark.parametrize("points", POINTS)
def test_the_answer_is_that_of_the_users_own_lattice_though_coarser_ones_differ_by_far_more(points):
    """Collar data are first order, so the next lattice is off by 8 %."""
    unit = solved(DISK, 1 / 24, points=points, source=1.0)
    data = {"source": lambda x, xi: xi[0], "variables": [LAW], "sampler": nl.MultilevelMonteCarlo(0.01)}
    result = solved(DISK, 1 / 24, points=points, **data)
    assert_within_errors(result, unit)
    assert 0.008 < result.error.mean <= 0.01
    assert not result.std[~result.interior].any()
    flow = result.flows["rest"]
    assert abs(flow.mean - LAW.mean() * unit.flows["rest"].mean) < 4 * flow.mean_error
    assert flow.mean == pytest.approx(result.weights @ flow.values)


def test_in_time_with_a_crack_a_pore_a_film_and_the_flux():
    labels = np.ones((8, 8), dtype=int)
    labels[1:3, 1:3] = 0
    data = {"cracks": nl.Crack([[0.4, 0.63], [0.9, 0.52]]), "boundary": nl.Robin(5.0), "initial": 0.0}
    body = nl.Voxels(labels, 1 / 8), 1 / 40, {0: 0.0, 1: 1.0}
    options = {"times": [0.02, 0.04], "time_step": 0.02, "flux": True}
    unit = solved(*body, source={0: 0.0, 1: 1.0}, options=options, **data)
    data |= {"source": {0: 0.0, 1: lambda x, xi: xi[0]}, "variables": [LAW], "sampler": nl.MultilevelMonteCarlo(0.02)}
    result = solved(*body, options=options, **data)
    assert_within_errors(result, unit)
    assert np.linalg.norm(result.flux_mean - LAW.mean() * unit.flux_mean) < 0.1 * np.linalg.norm(unit.flux_mean)


def test_the_two_solves_of_a_pair_see_one_draw():
    levels = rod(nl.MultilevelMonteCarlo(0.01)).statistics["levels"]
    assert levels[0]["scatter"] < 0.02 * levels[-1]["scatter"]
    assert levels[-1]["draws"] > 10 * levels[0]["draws"]
    assert [level["horizon"] / level["spacing"] for level in levels] == pytest.approx([2.8] * len(levels))


@pytest.mark.slow
def test_over_twenty_seeds_the_true_error_agrees_with_the_estimate():
    best = rod(nl.MonteCarlo(20_000, seed=99))
    results = [rod(nl.MultilevelMonteCarlo(0.015, seed)) for seed in range(20)]
    assert all(len(result.statistics["levels"]) > 1 for result in results)
    for name in ("mean", "std"):
        exact = getattr(best, name)
        errors = np.array([getattr(result, name) - exact for result in results])
        estimated = np.mean([getattr(result.error, name) ** 2 for result in results]) ** 0.5 * l2(best, exact)
        assert 0.6 < np.mean(l2(best, errors) ** 2) ** 0.5 / estimated < 1.5
        assert l2(best, errors.mean(axis=0)) < 3.5 * estimated / np.sqrt(20)
        peaks = [result.outputs["peak"] for result in results]
        scores = [(getattr(p, name) - getattr(best.outputs["peak"], name)) / getattr(p, f"{name}_error") for p in peaks]
        assert 0.6 < np.mean(np.square(scores)) ** 0.5 < 1.5


def test_outputs_have_quantiles_and_chances_also_from_a_file():
    data = {"source": lambda x, xi: xi[0], "variables": [LAW], "sampler": nl.MultilevelMonteCarlo(0.005)}
    unit = solved(ROD, 1 / 2048, source=1.0).mean.max()
    solved(ROD, 1 / 2048, options={"outputs": {"factor": lambda x, u: u.max() / unit}}, **data).save("r.npz")
    result = nl.load_result("r.npz")
    assert result.outputs["factor"].quantile([0.1, 0.9]) == pytest.approx(LAW.ppf([0.1, 0.9]), rel=0.04)
    assert result.outputs["factor"].exceedance(1.2) == pytest.approx(LAW.sf(1.2), abs=0.05)
    assert "spacing    horizon   unknowns     draws" in repr(result)


@pytest.mark.parametrize(("h", "tol", "most"), [(1 / 10, 0.03, 10_000), (1 / 40, 0.5, 24)])
def test_where_coarse_levels_do_not_pay_it_is_monte_carlo_and_says_so(h, tol, most):
    field = nl.RandomField(UNIT, nl.ExponentialCovariance(0.5, 0.2), log=True)
    result = solved(UNIT, h, field, source=1.0, sampler=nl.MultilevelMonteCarlo(tol, seed=5, max_nodes=most))
    plain = solved(UNIT, h, field, source=1.0, sampler=nl.MonteCarlo(len(result.nodes), seed=5))
    assert "one level, so plain Monte Carlo" in repr(result)
    assert np.array_equal(result.nodes, plain.nodes)
    if h == 1 / 10:
        np.testing.assert_allclose([result.mean, result.mean_error], [plain.mean, plain.mean_error], atol=1e-9)


def test_a_level_on_which_the_users_function_fails_is_done_without():
    def near_the_body(x):
        assert abs(x - 0.5).max() < 0.5 + 1.5 / 2048
        return 0.0

    data = {"source": lambda x, xi: xi[0], "variables": [LAW], "sampler": nl.MultilevelMonteCarlo(0.03)}
    assert "a spacing of 0.000976562 fails" in repr(solved(ROD, 1 / 2048, boundary=near_the_body, **data))


@pytest.mark.parametrize(
    ("law", "chance"),
    [(stats.uniform(-0.46, 1), 0.04), (RARE, 0.004), (nl.Correlated([RARE, stats.norm()], 0.5), 0.004)],
    ids=["hidden", "discrete", "correlated"],
)
def test_a_rare_event_is_not_missed_by_the_first_draws(law, chance):
    unit = solved(ROD, 0.1, source=1.0).mean.max()
    data = {"source": lambda x, xi: 1 + (xi[0] > 0.5) / chance, "variables": [law]}
    for seed in range(3):
        result = solved(ROD, 0.1, sampler=nl.MultilevelMonteCarlo(0.3, seed), **data)
        assert abs(result.mean.max() - 2 * unit) < 4 * result.mean_error.max()


def test_a_value_too_rare_to_be_drawn_is_warned_of():
    data = {"source": lambda x, xi: 1 + xi[0], "variables": [stats.bernoulli(1e-6)]}
    with pytest.warns(nl.NlframeWarning, match="probability 1e-06"):
        solved(ROD, 0.1, sampler=nl.MultilevelMonteCarlo(0.3), **data)


def test_the_std_is_nowhere_zero_by_accident():
    field = nl.RandomField(UNIT, nl.ExponentialCovariance(1.0, 0.3), log=True)
    ends = {"xmin": surface(1.0), "xmax": surface(0.0), "rest": nl.Flux(0.0)}
    result = solved(UNIT, 1 / 64, field, boundary=ends, sampler=nl.MultilevelMonteCarlo(0.01, seed=1))
    assert result.std[result.interior].min() > 0


def test_one_fixed_draw_is_the_same_material_on_all_levels():
    def frozen(x, xi):
        return ROUGH.local(x, [0.3])

    unit = solved(ROD, 1 / 2048, lambda x: frozen(x, None), source=1.0)
    data = {"source": lambda x, xi: xi[0], "variables": [LAW], "sampler": nl.MultilevelMonteCarlo(0.005)}
    result = solved(ROD, 1 / 2048, frozen, **data)
    assert_within_errors(result, unit)
    assert result.statistics["levels"][0]["scatter"] < 0.01


def test_a_mean_of_zero_ends_at_the_budget_with_a_warning():
    sampler = nl.MultilevelMonteCarlo(0.01, max_nodes=200)
    with pytest.warns(nl.NlframeWarning, match="reached max_nodes=200"):
        assert len(solved(ROD, 0.1, source=lambda x, xi: xi[0], variables=[stats.norm()], sampler=sampler).nodes) <= 200


class Failing:
    """A source that is interrupted, once it has been called so often."""

    def __init__(self, calls):
        self.calls = calls

    def __call__(self, x, xi):
        self.calls -= 1
        if self.calls < 0:
            raise KeyboardInterrupt
        return np.ones(len(x))


@pytest.mark.parametrize("calls", [70, 400])
def test_a_resumed_study_gives_the_same_answer(calls):
    sampler = nl.MultilevelMonteCarlo(0.015)
    with pytest.raises(KeyboardInterrupt):
        rod(sampler, Failing(calls), checkpoint="saved")
    resumed, fresh = rod(sampler, Failing(np.inf), checkpoint="saved"), rod(sampler)
    assert 0 < resumed.statistics["resumed"] < len(fresh.nodes)
    assert np.array_equal(resumed.nodes, fresh.nodes)
    np.testing.assert_allclose([resumed.mean, resumed.std], [fresh.mean, fresh.std], atol=1e-12)
    np.testing.assert_allclose(resumed.outputs["two"].std, fresh.outputs["two"].std)


def test_a_stored_checkpoint_resumes_and_goes_on_to_a_tighter_tolerance():
    def run(tol, folder):
        data = {"source": lambda x, xi: xi[0], "variables": [LAW], "sampler": nl.MultilevelMonteCarlo(tol)}
        return solved(UNIT, 1 / 32, options={"checkpoint": folder}, **data)

    shutil.copytree(DATA / "checkpoint-multilevel-v1", "saved")
    resumed = run(0.015, "saved")
    assert resumed.statistics["resumed"] == len(resumed.nodes)
    assert_within_errors(resumed, solved(UNIT, 1 / 32, source=1.0))
    assert run(0.012, "saved").error.mean <= 0.012


def test_another_studys_checkpoint_is_refused_and_left_alone_and_a_damaged_one_set_aside():
    loose = nl.MultilevelMonteCarlo(0.2)
    rod(loose, checkpoint="levels")
    rod(nl.MonteCarlo(2), checkpoint="plain")
    others = [(nl.MonteCarlo(2), 1.0), (nl.MultilevelMonteCarlo(0.2, seed=1), 1.0), (loose, 2.0)]
    for folder, arguments in [("plain", (loose,)), *(("levels", other) for other in others)]:
        before = contents(folder)
        with pytest.raises(nl.InputError, match="different study"):
            rod(*arguments, checkpoint=folder)
        assert contents(folder) == before
    Path("levels/multilevel.npz").write_bytes(b"PK")
    with pytest.warns(nl.NlframeWarning, match="damaged"):
        assert rod(loose, checkpoint="levels").statistics["resumed"] == 0


def test_bad_input():
    with pytest.raises(nl.InputError, match="For 1 % write 0.01"):
        nl.MultilevelMonteCarlo(1)
    with pytest.raises(nl.InputError, match="needs random variables and a grid"):
        rod(nl.MultilevelMonteCarlo(0.1), surrogate=True)
