"""Conditioned fields, against GSTools' kriging."""

from pathlib import Path

import gstools
import numpy as np
import pytest

import nlframe as nl
from tests.helpers import UNIT, cube, lattice, solved

WELLS = np.random.default_rng(5).uniform(0.05, 0.95, (8, 3))
LOGS = np.array([0.3, -0.5, 0.9, 0.1, -0.2, 0.6, 0.4, -0.7])
ROUGH = nl.RandomField(UNIT, nl.ExponentialCovariance(0.5, 0.2), log=True)


def kriged(model, wells, x, noise=0.0, mean=0.2):
    return gstools.krige.Simple(model, wells.T, LOGS[: len(wells)], mean=mean, cond_err=noise**2)(x.T)


def assert_moments(draws, mean, variance):
    count = len(draws)
    assert (abs(draws.mean(axis=0) - mean) < 5 * np.sqrt(abs(variance) / count) + 1e-6).all()
    assert (abs(draws.var(axis=0) - variance) < 5.5 * variance * np.sqrt(2 / count) + 1e-6).all()


@pytest.mark.parametrize(
    ("kind", "h", "dim", "noise"),
    [
        (gstools.Exponential, 1 / 8, 2, 0.0),
        (gstools.Exponential, 1 / 8, 2, 0.3),
        (gstools.Exponential, 1 / 16, 1, 0.0),
        (gstools.Exponential, 1 / 5, 3, 0.0),
        (gstools.Gaussian, 1 / 16, 2, 0.0),
    ],
)
def test_a_rough_fields_draws_on_a_lattice_have_krigings_moments_though_the_wells_lie_off_it(kind, h, dim, noise):
    model = kind(dim=dim, var=0.8, len_scale=0.22)
    x, wells = lattice([0] * dim, [1] * dim, h), WELLS[:, :dim]
    field = nl.RandomField(cube(dim), model, mean=0.2, log=True).conditioned(wells, np.exp(LOGS), noise)
    realise = field.prepare_local(x)
    expected = kriged(model, wells, x, noise)
    assert_moments(np.log([realise(np.array([key])) for key in range(2000)]), *expected)
    assert_moments(np.log(field.sample(x, 2000)), *expected)


CLOSE_WELLS = {
    "a row": (0.4, np.column_stack([np.linspace(0.41, 0.59, 6), np.full(6, 0.513)])),
    "a cluster across cells": (0.3, 0.5 + 0.01 * np.random.default_rng(1).normal(size=(5, 2))),
    "many for the length": (0.7, np.random.default_rng(2).uniform(0, 1, (25, 2))),
}


@pytest.mark.parametrize("wells", CLOSE_WELLS)
@pytest.mark.parametrize("kind", [gstools.Gaussian, gstools.Matern])
def test_close_wells_in_a_smooth_field_do_not_magnify_the_errors_of_a_draw(kind, wells):
    length, wells = CLOSE_WELLS[wells]
    model, x = (
        kind(dim=2, len_scale=length, **({"nu": 2.5} if kind is gstools.Matern else {})),
        lattice([0, 0], [1, 1], 0.05),
    )
    realise = nl.RandomField(UNIT, model).conditioned(wells, np.zeros(len(wells))).prepare_local(x)
    expected = gstools.krige.Simple(model, wells.T, np.zeros(len(wells)), pseudo_inv=False)(x.T)
    assert_moments(np.array([realise(np.array([key])) for key in range(1000)]), *expected)


def test_a_lattice_too_coarse_for_dense_exact_measurements_is_not_trusted_and_done_without_as_a_level():
    wells = np.random.default_rng(3).uniform(0, 1, (300, 1))
    prior = nl.RandomField(cube(1), nl.GaussianCovariance(1.0, 0.005), log=True)
    field = prior.conditioned(0.4 + 0.1 * wells, np.ones(300))
    with pytest.raises(nl.InputError, match="off by up to .*noise="):
        solved(cube(1), 1 / 400, field, source=1.0, sampler=nl.MonteCarlo(2))
    with pytest.warns(nl.NlframeWarning, match="off by up to .*noise="):
        solved(cube(1), 1 / 1024, field, source=1.0, sampler=nl.MonteCarlo(2))
    result = solved(cube(1), 1 / 4096, field, source=1.0, sampler=nl.MultilevelMonteCarlo(0.01))
    assert result.statistics["levels"][-1]["spacing"] < 1 / 1024
    solved(cube(1), 1 / 1024, prior.conditioned(0.4 + 0.1 * wells, np.ones(300), 0.01), sampler=nl.MonteCarlo(2))


def test_wells_on_a_line_keep_their_other_coordinate():
    Path("wells.csv").write_text("x,y,k\n0.3,0.4,2.5\n0.7,0.4,1\n")
    cloud = nl.read_points("wells.csv")
    field = ROUGH.conditioned(cloud, "k")
    np.testing.assert_allclose([field.sample(x, 1)[0] for x in (cloud, [[0.3, 0.4], [0.7, 0.4]])], [[2.5, 1]] * 2)


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_conditioned_modes_have_krigings_moments(noise):
    model, x = gstools.Gaussian(dim=2, var=0.8, len_scale=0.25), lattice([0, 0], [1, 1], 0.1)
    prior = nl.KarhunenLoeve(UNIT, model, mean=0.2, energy=0.9999, resolution=900)
    field = prior.conditioned(WELLS[:, :2], LOGS, noise)
    mean, variance = kriged(model, WELLS[:, :2], x, noise)
    np.testing.assert_allclose(field.local(x, np.zeros(field.modes)), mean, atol=1e-8)
    np.testing.assert_allclose(field.eigenfunctions(x) ** 2 @ field.eigenvalues, variance, atol=2e-3)
    assert_moments(field.sample(x, 2000), mean, variance)
    assert prior.local(x, np.zeros(prior.modes)) == pytest.approx(0.2)


@pytest.mark.parametrize("kind", [nl.RandomField, nl.KarhunenLoeve])
def test_a_lognormal_field_is_conditioned_in_its_logarithm(kind):
    variance, x, wells = np.log(1.25), lattice([0], [1], 0.05), WELLS[:3, :1]
    field = kind.lognormal(cube(1), nl.ExponentialCovariance(7.0, 0.3), mean=2.0, std=1.0)
    field = field.conditioned(wells[:2], np.exp(LOGS[:2]), 0.1).conditioned(wells[2:], np.exp(LOGS[2:3]), 0.1)
    model = gstools.Exponential(dim=1, var=variance, len_scale=0.3)
    assert_moments(np.log(field.sample(x, 3000)), *kriged(model, wells, x, 0.1, np.log(2) - variance / 2))
    assert "given 3 measurements" in repr(field)


def test_every_draw_of_a_study_honours_data_from_a_file():
    Path("wells.csv").write_text("x,y,k\n0.3,0.4,2.5\n0.71,0.233,0.5\n1.2,0.5,1.5\n")
    cloud = nl.read_points("wells.csv")
    field = ROUGH.conditioned(cloud, "k")
    outputs = {"k": lambda x, u, xi: field.local(cloud.points, xi)}
    for sampler in (nl.MonteCarlo(3), nl.MultilevelMonteCarlo(0.03)):
        result = solved(UNIT, 1 / 40, field, source=1.0, sampler=sampler, options={"outputs": outputs})
        assert abs(result.outputs["k"].values - [2.5, 0.5, 1.5]).max() < 1e-9


def test_a_sparse_grid_on_conditioned_modes_agrees_with_draws_of_the_whole_field():
    covariance, rod = nl.GaussianCovariance(0.3, 0.3), cube(1)
    data = [0.2, 0.55], [2.0, 0.7]
    modes = nl.KarhunenLoeve(rod, covariance, log=True, energy=0.999).conditioned(*data)
    grid = solved(rod, 0.02, modes, source=1.0, sampler=nl.SparseGrid(3))
    whole = nl.RandomField(rod, covariance, log=True).conditioned(*data)
    draws = solved(rod, 0.02, whole, source=1.0, sampler=nl.MonteCarlo(1000))
    assert (abs(grid.mean - draws.mean) <= 4 * draws.mean_error).all()
    assert (abs(grid.std - draws.std) <= 4 * draws.std_error).all()


def test_repeated_measurements_count_once_if_exact_and_are_averaged_if_noisy():
    twice, x = [[0.5, 0.5]] * 2, [[0.5, 0.5], [0.6, 0.5]]
    np.testing.assert_allclose(*(ROUGH.conditioned(twice[:n], [2.0] * n).sample(x, 3) for n in (1, 2)))
    both = ROUGH.conditioned(twice, [1.0, 4.0], 0.2).sample(x, 3)
    np.testing.assert_allclose(both, ROUGH.conditioned(twice[:1], [2.0], 0.2 / 2**0.5).sample(x, 3))


def test_unlikely_measurements_are_warned_of():
    with pytest.warns(nl.NlframeWarning, match="standard deviations from the field's mean"):
        ROUGH.conditioned([[0.5, 0.5]], [1e-4])
    with pytest.warns(nl.NlframeWarning, match="differ by more than this covariance allows"):
        ROUGH.conditioned([[0.5, 0.5], [0.5, 0.501]], [1.0, 3.0])


SMOOTH = nl.RandomField(UNIT, nl.GaussianCovariance(1, 0.5), mean=5.0, floor=1.0)
BAD = {
    r"1 at \(0.5, 0.5\).*noise=|2 at \(0.5, 0.5\).*noise=": lambda: ROUGH.conditioned([[0.5, 0.5]] * 2, [1, 2]),
    "swing wildly": lambda: SMOOTH.conditioned([[0.5, 0.5], [0.5, 0.5001]], [4, 6]),
    "Check the units": lambda: SMOOTH.conditioned([[0.5, 0.5]], [5000]),
    "not their logarithms": lambda: ROUGH.conditioned([[0.5, 0.5]], [-1.0]),
    "above 1": lambda: SMOOTH.conditioned([[0.5, 0.5]], [0.5]),
    "one value for each point": lambda: ROUGH.conditioned([[0.5, 0.5]], [1, 2]),
    "not finite": lambda: ROUGH.conditioned([[0.5, 0.5]], [np.nan]),
    "masked": lambda: ROUGH.conditioned([[0.5, 0.5], [0.2, 0.2]], np.ma.array([2.0, 3.0], mask=[0, 1])),
    "as large as their errors": lambda: ROUGH.conditioned([[0.5, 0.5]] * 2, [1, 2], 0.001),
    "fix the whole field": lambda: nl.KarhunenLoeve(cube(1), nl.GaussianCovariance(1, 0.5), modes=4).conditioned(
        np.linspace(0, 1, 12), np.zeros(12)
    ),
    "not negative": lambda: ROUGH.conditioned([[0.5, 0.5]], [1.0], -0.1),
    "far outside": lambda: ROUGH.conditioned([[500, 500]], [1.0]),
    "no data named 'K', but: 'k'": lambda: ROUGH.conditioned(nl.PointCloud(WELLS[:, :2], data={"k": LOGS}), "K"),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(nl.InputError, match=message):
        BAD[message]()


@pytest.mark.parametrize(
    ("kind", "noise"), [(gstools.Exponential, 0.0), (gstools.Exponential, 0.2), (gstools.Gaussian, 0.0)]
)
def test_between_sites_and_beside_a_well_a_draw_has_krigings_moments(kind, noise):
    model, wells = kind(dim=2, var=0.8, len_scale=0.25), WELLS[:, :2]
    x = np.concatenate([wells + gap for gap in (0, 1e-6, 0.006, 0.04)])
    field = nl.RandomField(UNIT, model, mean=0.2, log=True).conditioned(wells, np.exp(LOGS), noise)
    options = {"outputs": {"logs": lambda xi: np.log(field.local(x, xi))}}
    result = solved(UNIT, 0.125, field, sampler=nl.MonteCarlo(600), options=options)
    assert_moments(result.outputs["logs"].values, *kriged(model, wells, x, noise))
