"""`RandomField`: the law of its draws, and their use in a study."""

import pickle
import tracemalloc

import gstools
import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from nlframe.coefficients.embedding import embed
from nlframe.coefficients.rasters import Raster
from tests.helpers import DISK, POINTS, UNIT, cube, flow_cell, jittered, lattice, solved, surface

ROUGH = nl.ExponentialCovariance(0.5, 0.2)
FIELD = nl.RandomField(UNIT, ROUGH, log=True)
TURNED = gstools.Exponential(dim=2, var=2, len_scale=[0.4, 0.05], angles=0.5)
MODELS = {
    "rough, 1-D": (1, 1 / 2048, nl.ExponentialCovariance(2, 0.05)),
    "rough, 2-D": (2, 1 / 40, nl.ExponentialCovariance(2, [0.3, 0.05])),
    "rough, 3-D": (3, 1 / 12, nl.ExponentialCovariance(2, [0.2, 0.1, 0.15])),
    "rougher": (2, 1 / 40, nl.MaternCovariance(2, 0.2, nu=0.3)),
    "smooth": (2, 1 / 40, nl.GaussianCovariance(2, [0.1, 0.3])),
    "turned": (2, 1 / 40, TURNED),
    "a function": (1, 1 / 2048, lambda x, y: 2 * np.exp(-9 * abs(x - y)[:, 0]) * np.cos(30 * (x - y)[:, 0])),
}


def between(model, x, y):
    first, second = np.repeat(x, len(y), axis=0), np.tile(y, (len(x), 1))
    values = model.cov_spatial((first - second).T) if hasattr(model, "cov_spatial") else model(first, second)
    return values.reshape(len(x), len(y))


@pytest.mark.parametrize("name", MODELS)
def test_sample_covariances_match_the_model(name):
    dim, h, model = MODELS[name]
    x, count = lattice([0] * dim, [1] * dim, h), 1000
    draws = nl.RandomField(cube(dim), model, mean=3.0).sample(x, count) - 3
    anchors = [0, len(x) // 2, len(x) - 1]
    exact = between(model, x[anchors], x)
    scores = (draws[:, anchors].T @ draws / count - exact) / np.sqrt((4 + exact**2) / count)
    assert abs(scores).max() < 5
    assert abs(draws.mean(axis=0)).max() < 5 * np.sqrt(2 / count)
    assert stats.kstest(draws[:, 7], stats.norm(0, 2**0.5).cdf).pvalue > 1e-3


class Impulses:
    """In place of random numbers, one unit vector after another. The draws' products then sum to the covariance."""

    number = -1

    def standard_normal(self, shape):
        self.number += 1
        return (np.arange(np.prod(shape)) == self.number).reshape(shape).astype(float)


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (nl.ExponentialCovariance(2, 0.02), (40,)),
        (nl.GaussianCovariance(2, 2.0), (9,)),
        (nl.ExponentialCovariance(2, 1.0), (7, 6)),
        (nl.MaternCovariance(2, [0.1, 0.5]), (9, 4)),
        (TURNED, (5, 5)),
        (TURNED, (9, 1)),
        (nl.ExponentialCovariance(2, [0.1, 0.2, 0.1]), (3, 4, 3)),
    ],
)
def test_an_embedding_has_the_covariance_exactly(model, shape):
    dim = len(shape)
    raster = Raster.between(0.1, 0.0, np.zeros(dim, dtype=int), np.array(shape) - 1)
    embedding = embed(lambda lags: between(model, lags, np.zeros((1, dim)))[:, 0], raster)
    impulses = Impulses()
    draws = np.array([embedding.draw(impulses).ravel() for _ in range(2 * embedding.amplitudes.size)])
    x = lattice([0] * dim, 0.1 * (np.array(shape) - 1), 0.1)
    np.testing.assert_allclose(draws.T @ draws, between(model, x, x), atol=3e-7)


def test_an_embedding_that_cannot_be_valid_says_what_is_lost_and_keeps_the_variance():
    field = nl.RandomField(UNIT, nl.GaussianCovariance(1, 20))
    realise = field.prepare_local(lattice([0, 0], [1, 1], 0.25))
    with pytest.warns(nl.NlframeWarning, match=r"off by up to [\d.]+ %"):
        draws = np.array([realise([key]) for key in range(2000)])
    assert draws.var() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("count", [300, 6000])
def test_scattered_points_have_all_of_the_variance(count):
    x = np.random.default_rng(0).random((count, 2))
    draws = nl.RandomField(UNIT, nl.ExponentialCovariance(1, 0.5)).sample(x, 2000 if count < 1000 else 300)
    assert np.mean(draws**2) == pytest.approx(1, abs=4 / np.sqrt(len(draws)))


def test_between_sites_a_draw_has_all_of_the_variance():
    field = nl.RandomField(nl.Box(0, 1), nl.ExponentialCovariance(1, 0.1), log=True)
    middles = np.arange(0.05, 1, 0.1)[:, None]
    outputs = {"between": lambda x, u, xi: np.log(field.local(middles, xi))}
    result = solved(nl.Box(0, 1), 0.1, field, sampler=nl.MonteCarlo(600), options={"outputs": outputs})
    assert result.outputs["between"].variance.mean() == pytest.approx(1, abs=0.1)  # Interpolation alone gives 0.68.


def test_a_lognormal_field_has_the_mean_and_std_asked_for_and_a_floor_holds():
    x = np.linspace(0, 1, 5)
    draws = nl.RandomField.lognormal(nl.Box(0, 1), ROUGH, lambda x: 2 + x[:, 0], lambda x: x[:, 0]).sample(x, 8000)
    np.testing.assert_allclose([draws.mean(axis=0), draws.std(axis=0)], [2 + x, x], atol=0.05)
    assert nl.RandomField(nl.Box(0, 1), ROUGH, floor=0.25).sample(x, 20).min() == 0.25


def test_a_draw_depends_on_the_seed_and_its_number_alone():
    x = lattice([0, 0], [1, 1], 1 / 40)
    few, many, other = FIELD.sample(x, 2), pickle.loads(pickle.dumps(FIELD)).sample(x, 4), FIELD.sample(x, 2, seed=1)
    assert np.array_equal(few, many[:2])
    assert not np.isclose(few, other).all(axis=1).any()


@pytest.mark.parametrize("points", ["lattice", "centred"])
def test_a_studys_draw_can_be_had_again_at_its_points(points):
    result = solved(
        DISK, 0.1, nl.RandomField(DISK, ROUGH, log=True), points=points, source=1.0, sampler=nl.MonteCarlo(1)
    )
    values = nl.RandomField(DISK, ROUGH, log=True).local(result.points, result.nodes[0])
    frozen = nl.PointCloud(result.points, data={"a": values}).field("a")
    np.testing.assert_allclose(solved(DISK, 0.1, frozen, points=points, source=1.0).mean, result.mean, atol=1e-8)


def test_a_rod_has_the_mean_resistance_of_a_lognormal_material():
    field = nl.RandomField(nl.Box(0, 1), nl.ExponentialCovariance(0.5, 0.05), log=True)
    outputs = {"resistance": lambda x, u, flows: 1 / flows["xmin"]}
    options = {"outputs": outputs}
    result = solved(nl.Box(0, 1), 1 / 2000, field, boundary=flow_cell(1), sampler=nl.MonteCarlo(500), options=options)
    resistance = result.outputs["resistance"]
    assert abs(resistance.mean - np.exp(0.25)) < 4 * resistance.mean_error < 0.06


@pytest.mark.slow
def test_the_effective_conductivity_of_a_square_has_the_fields_geometric_mean():
    field = nl.RandomField(UNIT, nl.ExponentialCovariance(1.0, 0.05), mean=np.log(3), log=True)
    result = solved(UNIT, 1 / 128, field, boundary=flow_cell(2), sampler=nl.MonteCarlo(400))
    assert stats.gmean(result.flows["xmin"].values) == pytest.approx(3, rel=0.03)


@pytest.mark.parametrize("points", POINTS)
def test_all_uses_of_a_field_see_one_draw(points):
    """If a, the capacity, the reaction and the source share a draw, the steady value 2 stays."""
    field = nl.RandomField(UNIT, ROUGH, log=True)
    data = {"capacity": field, "reaction": field, "source": lambda x, xi: 2 * field.local(x, xi[1:]) + 0 * xi[0]}
    data |= {"initial": 2.0, "boundary": surface(2.0), "variables": [stats.norm()]}
    result = solved(UNIT, 0.1, field, points=points, sampler=nl.MonteCarlo(3), options={"times": [0.1]}, **data)
    assert result.mean[0, result.interior] == pytest.approx(2, rel=1e-6 if points == "lattice" else 0.02)


def test_a_function_that_wraps_a_field_sees_the_same_draws():
    direct = solved(UNIT, 0.1, FIELD, source=1.0, sampler=nl.MonteCarlo(4))
    data = {"source": 2.0, "variables": FIELD.variables, "sampler": nl.MonteCarlo(4)}
    np.testing.assert_allclose(
        solved(UNIT, 0.1, lambda x, xi: 2 * FIELD.local(x, xi), **data).std, direct.std, atol=1e-9
    )


def test_two_fields_in_two_regions_are_independent():
    rod = nl.Voxels(np.array([0, 1]), 0.5)
    fields = {label: nl.RandomField(rod, nl.ExponentialCovariance(0.2, 5.0), log=True) for label in (0, 1)}
    outputs = {"logs": lambda x, u, xi: np.log([fields[k].local([0.5], xi[[k]])[0] for k in (0, 1)])}
    result = solved(rod, 0.05, fields, source=1.0, sampler=nl.MonteCarlo(300), options={"outputs": outputs})
    assert abs(np.corrcoef(result.outputs["logs"].values.T)[0, 1]) < 4 / np.sqrt(300)


def test_memory_does_not_grow_with_the_draws():
    peaks = []
    for count in (3, 3, 100):
        tracemalloc.start()
        solved(UNIT, 1 / 40, FIELD, source=1.0, sampler=nl.MonteCarlo(count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 20 * 8 * 40**2


def test_a_resumed_study_has_the_same_draws():
    def run(count, folder):
        return solved(UNIT, 0.1, FIELD, source=1.0, sampler=nl.MonteCarlo(count), options={"checkpoint": folder})

    run(3, "saved")
    resumed = run(7, "saved")
    assert resumed.statistics["resumed"] == 3
    np.testing.assert_allclose(resumed.std, run(7, "new").std, atol=1e-10)


def test_a_spacing_beyond_the_correlation_length_is_warned_of():
    field = nl.RandomField(UNIT, nl.ExponentialCovariance(1, 0.02), log=True)
    with pytest.warns(nl.NlframeWarning, match="does not resolve a RandomField"):
        solved(UNIT, 0.1, field, source=1.0, sampler=nl.MonteCarlo(2))


def test_realisations_are_written_for_paraview():
    FIELD.write("draws.vtu", 2, spacing=0.02)
    cloud = nl.read_points("draws.vtu")
    np.testing.assert_allclose([cloud.data[f"realisation_{k}"] for k in (0, 1)], FIELD.sample(cloud, 2))


class Weighted(nl.StochasticSampler):
    def rule(self, variables):
        return [[0.2], [0.7]], [0.3, 0.7]


@pytest.mark.parametrize("sampler", [nl.SparseGrid(1), nl.TensorGrid(2), nl.AdaptiveSparseGrid(0.1), Weighted()])
def test_a_grid_is_refused_with_the_way_out(sampler):
    with pytest.raises(nl.InputError, match="Use MonteCarlo or MultilevelMonteCarlo or.*KarhunenLoeve"):
        solved(UNIT, 0.1, FIELD, sampler=sampler)


BAD = {
    "stationary": lambda: nl.RandomField(UNIT, lambda x, y: np.minimum(x, y)[:, 0] + 1),
    "nugget": lambda: nl.RandomField(UNIT, gstools.Exponential(dim=2, nugget=0.1)),
    "3 lengths": lambda: nl.RandomField(UNIT, nl.ExponentialCovariance(1, [1, 1, 1])),
    "positive definite": lambda: nl.RandomField(UNIT, lambda x, y: 1.0 * (abs(x - y).max(axis=1) < 0.3)).sample(
        lattice([0, 0], [1, 1], 0.1), 1
    ),
    "fall below zero": lambda: solved(UNIT, 0.1, nl.RandomField(UNIT, ROUGH), sampler=nl.MonteCarlo(2)),
    "cannot be a marginal": lambda: nl.Correlated([*FIELD.variables, stats.norm()], 0.5),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(nl.InputError, match=message):
        BAD[message]()


def test_a_field_of_layers_has_its_own_covariance_in_a_body_of_more_dimensions():
    layers = nl.RandomField(cube(1), nl.ExponentialCovariance(1.0, 0.2), log=True)
    options = {"outputs": {"logs": lambda x, u, xi: np.log(layers.local([0.3, 0.5], xi))}}
    data = {"variables": layers.variables, "sampler": nl.MonteCarlo(1500), "options": options}
    result = solved(UNIT, 0.2, lambda x, xi: layers.local(x[:, :1], xi), **data)
    assert np.corrcoef(result.outputs["logs"].values.T)[0, 1] == pytest.approx(np.exp(-1), abs=0.07)


@pytest.mark.parametrize(("scale", "shift"), [(1000, 0), (1, 10)])
def test_a_field_that_is_read_in_other_coordinates_is_refused(scale, shift):
    field = nl.RandomField(nl.Box([shift] * 2, [shift + scale] * 2), nl.ExponentialCovariance(1, scale / 5), log=True)
    data = {"variables": field.variables, "sampler": nl.MonteCarlo(2)}
    with pytest.raises(nl.InputError, match="problem's own coordinates"):
        solved(UNIT, 0.1, lambda x, xi: field.local(shift + scale * x, xi), **data)


def test_a_field_reaches_beyond_its_domain():
    small = nl.RandomField(nl.Box([0, 0], [0.3, 0.3]), ROUGH, log=True)
    results = [solved(UNIT, 0.1, field, source=1.0, sampler=nl.MonteCarlo(3)) for field in (small, FIELD)]
    np.testing.assert_allclose(results[0].mean, results[1].mean)


@pytest.mark.parametrize("kernel", [nl.ConstantKernel(0.33), nl.ConstantKernel(0.79), nl.FractionalKernel(np.inf, 0.5)])
@pytest.mark.parametrize("centered", [False, True])
def test_a_field_reaches_the_whole_of_a_wide_collar(kernel, centered):
    problem = nl.Problem(UNIT, kernel, FIELD, source=1.0)
    assert nl.solve(problem, nl.Meshfree(0.1, centered=centered), nl.MonteCarlo(3)).std.max() > 0


def test_many_scattered_samples_outside_the_domain_and_in_three_dimensions():
    x = np.random.default_rng(0).uniform(1.2, 2, (3000, 2))
    near, far = np.hsplit(np.log(FIELD.sample(np.vstack([x, x + [0.5, 0]]), 100)), 2)
    assert np.corrcoef(near.ravel(), far.ravel())[0, 1] == pytest.approx(np.exp(-2.5), abs=0.1)
    grainy = nl.RandomField(cube(3), nl.ExponentialCovariance(1, 0.05))
    with pytest.warns(nl.NlframeWarning, match="too alike over distances below 0.016"):
        grainy.sample(np.random.default_rng(0).uniform(size=(5001, 3)), 1)


def test_a_draw_that_cannot_be_had_again_outside_its_study_is_warned_of():
    field = nl.RandomField(UNIT, ROUGH, log=True)
    result = solved(UNIT, 0.1, field, points="cloud", sampler=nl.MonteCarlo(2))
    with pytest.warns(nl.NlframeWarning, match="not the draw"):
        field.local(result.points, result.nodes[0])
    field.local(result.points, [0.123])
    field.sample(lattice([0, 0], [1, 1], 0.02), 2)


def test_the_same_draw_is_not_warned_of_for_round_off_in_its_lattice():
    disk = nl.Ball([0.3, 0.1], 0.47)
    field = nl.RandomField(disk, ROUGH, log=True)
    options = {"outputs": {"a": lambda x, u, xi: field.local(x, xi)}}
    result = solved(disk, 1 / 30, field, points="centred", sampler=nl.MonteCarlo(2), options=options)
    again = field.local(result.points, result.nodes[1])[result.interior]
    np.testing.assert_allclose(again, result.outputs["a"].values[1])


def test_layers_are_refused_beyond_their_domain_and_doubted_if_the_spacing_does_not_resolve_them():
    def study(length, across):
        layers = nl.RandomField(cube(1), nl.ExponentialCovariance(0.2, length), log=True)
        data = {"variables": layers.variables, "sampler": nl.MonteCarlo(2)}
        solved(UNIT, 0.05, lambda x, xi: layers.local(x @ across, xi), **data)

    with pytest.raises(nl.InputError, match="outside its domain"):
        study(0.2, [1, -1])
    with pytest.warns(nl.NlframeWarning, match="correlation of only 0.19"):
        study(0.03, [1, 0])


def test_a_cloud_may_reach_far_beyond_the_body_but_must_resolve_the_field():
    def study(length):
        field = nl.RandomField(UNIT, nl.ExponentialCovariance(0.2, length), log=True)
        cloud = nl.Meshfree(points=jittered(nl.Box([-0.5, -0.5], [1.5, 1.5]), 0.05, 0))
        return nl.solve(nl.Problem(UNIT, nl.ConstantKernel(0.175), field, source=1.0), cloud, nl.MonteCarlo(2))

    assert study(0.2).std.max() > 0
    with pytest.warns(nl.NlframeWarning, match="does not resolve"):
        study(0.03)
