"""Scattered points, and clouds as bodies."""

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from tests.helpers import DISK, UNIT, Smooth, jittered, l2, lattice, order, surface


@pytest.mark.parametrize(("margin", "ratio"), [(4, 2.8), (4, 3.8), (0, 3.8), (1, 3.8)])
def test_a_jittered_cloud_keeps_second_order_with_a_whole_thin_or_missing_collar(margin, ratio):
    errors = Smooth.errors(
        DISK, Smooth.u, (10, 20, 40), scheme=lambda h: nl.Meshfree(points=jittered(DISK, h, margin, 0.4)), ratio=ratio
    )
    assert order(errors) > 1.8


def test_a_graded_cloud():
    def graded(h):
        points = jittered(UNIT, h, margin=0)
        return nl.Meshfree(points=0.6 * points + 0.4 * points**2)

    assert order(Smooth.errors(UNIT, Smooth.u, (12, 24, 48), scheme=graded, ratio=4.2)) > 1.8


@pytest.mark.parametrize("reach", [0.0, 0.3])
def test_a_cloud_on_a_lattice_gives_the_lattices_answer(reach):
    problem = nl.Problem(UNIT, nl.PowerKernel(0.28, 0.5), Smooth.a, source=1.0)
    points = lattice([-reach] * 2, [1 + reach] * 2, 0.1)
    on_lattice, scattered = (nl.solve(problem, s, rtol=1e-12) for s in (nl.Meshfree(0.1), nl.Meshfree(points=points)))
    assert np.array_equal(scattered.points[: len(points)], points)
    np.testing.assert_allclose(scattered.mean[scattered.interior], on_lattice.mean[on_lattice.interior], atol=1e-12)
    assert scattered.volumes.sum() == pytest.approx(0.81, rel=0.02)


def test_negative_weights_are_reported():
    result = nl.solve(
        nl.Problem(DISK, nl.ConstantKernel(0.26), source=1.0), nl.Meshfree(points=jittered(DISK, 0.1, jitter=0.45))
    )
    assert 0 < result.statistics["negative_weights"] < 1
    assert "negative weight" in str(result)


def bar(jitter=0.0, dim=2):
    points = lattice([0] * dim, [3.9, *[0.9] * (dim - 1)], 0.1) + 0.05
    blocks = 1 + (points[:, 0] > 0.3) + (points[:, 0] > 2) + (points[:, 0] > 3.7)
    points += np.random.default_rng(0).uniform(-jitter, jitter, points.shape)
    return nl.PointCloud(points, data={"block_id": blocks, "ends": np.isin(blocks, [1, 4])})


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_default_collar_is_the_outer_layer(dim):
    domain = nl.CloudDomain(bar(dim=dim))
    assert domain.volume == pytest.approx(4)
    problem = nl.Problem(domain, nl.ConstantKernel(0.28), source=-2.0, boundary=lambda x: x[:, 0] ** 2)
    result = nl.solve(problem, nl.Meshfree(), rtol=1e-13)
    assert (len(result.points), result.interior.sum()) == (40 * 10 ** (dim - 1), 34 * 4 ** (dim - 1))
    np.testing.assert_allclose(result.mean, result.points[:, 0] ** 2, atol=1e-10)


@pytest.mark.parametrize("collar", [[1, 4], "ends", bar().data["ends"]])
@pytest.mark.parametrize(("jitter", "tolerance"), [(0, 1e-9), (0.025, 2e-2)])
def test_with_a_given_collar_the_rest_is_insulated(collar, jitter, tolerance):
    problem = nl.Problem(nl.CloudDomain(bar(jitter), collar), nl.ConstantKernel(0.31), boundary=lambda x: x[:, 0])
    result = nl.solve(problem, nl.Meshfree(), rtol=1e-12)
    assert result.interior.sum() == 340
    assert l2(result, result.mean - result.points[:, 0]) < tolerance


def test_blocks_are_boundaries_and_regions():
    domain = nl.CloudDomain(bar(), collar=[1, 4])
    problem = nl.Problem(domain, nl.ConstantKernel(0.28), {1: 1.0, 2: 1.0, "rest": 3.0}, boundary={1: 0.0, "4": 1.0})
    result = nl.solve(problem, nl.Meshfree())
    left, right = np.diff(result.interpolate(result.mean, [[1, 0.5], [1.2, 0.5], [2.8, 0.5], [3, 0.5]]))[::2]
    assert left == pytest.approx(3 * right, rel=1e-4)
    with pytest.raises(nl.InputError, match="no block 7. Its blocks are '1', '2', '3', '4'"):
        nl.CloudDomain(bar(), collar=7)


def test_a_cloud_takes_surface_data_too():
    problem = nl.Problem(nl.CloudDomain(bar()), nl.ConstantKernel(0.28), boundary=surface(lambda x: x[:, 0] + x[:, 1]))
    result = nl.solve(problem, nl.Meshfree(), rtol=1e-12)
    assert result.interior.sum() == 400
    assert l2(result, result.mean - result.points.sum(axis=1)) < 1e-9


def test_a_loose_piece_is_named():
    points = np.vstack([bar().points, bar().points[:100] + [0, 3]])
    domain = nl.CloudDomain(points, collar=np.arange(500) < 30)
    with pytest.raises(nl.InputError, match=r"point 4\d\d at \(.*no path to any Dirichlet"):
        nl.solve(nl.Problem(domain, nl.ConstantKernel(0.28)), nl.Meshfree())


def test_a_coefficient_and_a_mean_from_point_data(tmp_path):
    points = jittered(UNIT, 0.05, margin=8)
    np.savetxt("a.csv", np.column_stack([points, 3 + points @ [1, 0.5]]), delimiter=",", header="x,y,K", comments="")
    measured = nl.read_points("a.csv").field("k")
    results = []
    for a in (measured, lambda x: 3 + x @ [1, 0.5]):
        field = nl.KarhunenLoeve(UNIT, nl.GaussianCovariance(0.1), mean=a, modes=1)
        results += [
            nl.solve(nl.Problem(UNIT, nl.ConstantKernel(0.28), c, source=1), nl.Meshfree(0.1), nl.SparseGrid(1)).mean
            for c in (a, field)
        ]
    np.testing.assert_allclose(results[:2], results[2:], atol=1e-9)
    with pytest.raises(nl.InputError, match="a.csv has no data near"):
        measured(np.array([[100.0, 0]]))
    with pytest.raises(nl.InputError, match="It has: 'K'"):
        nl.read_points("a.csv").field("a")


ENDS = {"xmin": surface(1.0), "xmax": surface(0.0), "rest": nl.Flux(0.0)}


def on_cloud(domain, n, boundary, coefficient=1.0, sampler=None, times=None, **data):
    problem = nl.Problem(domain, nl.ConstantKernel(3 / n), coefficient, boundary=boundary, **data)
    return nl.solve(problem, nl.Meshfree(points=jittered(domain, 1 / n, 0, 0.2)), sampler, times=times)


@pytest.mark.parametrize("contrast", [1, 1e2, 1e4, 1e8])
def test_two_materials_in_series_on_a_jittered_cloud(contrast):
    boundary = {"xmin": surface(0.0), "xmax": nl.Flux(1.0), "rest": nl.Flux(0.0)}
    result = on_cloud(UNIT, 32, boundary, lambda x: np.where(x[:, 0] > 0.5, contrast, 1.0))
    assert result.interpolate(result.mean, [0.9, 0.25])[0] == pytest.approx(0.5 + 0.4 / contrast, rel=0.08)
    assert result.flows["xmin"].mean == pytest.approx(-1, rel=0.01)
    assert result.volumes.sum() == pytest.approx(1)


def test_a_jump_that_vanishes_at_the_typical_node_is_found():
    def layers(x, xi):
        return np.where(x[:, 0] > 0.5, 10 ** xi[0], 1.0)

    result = on_cloud(UNIT, 32, ENDS, layers, nl.TensorGrid(3), variables=[stats.uniform(-4, 8)])
    np.testing.assert_allclose(result.flows["xmin"].values, 2 / (1 + 10 ** -result.nodes[:, 0]), rtol=0.02)


def test_a_conducting_inclusion_with_collar_data():
    """A disk of radius 0.4 and contrast 1e4, in a uniform gradient."""
    factor = (1e4 - 1) / (1e4 + 1)

    def exact(x):
        return x[:, 0] * (1 - factor * 0.16 / np.maximum((x**2).sum(axis=1), 0.16))

    result = on_cloud(DISK, 32, exact, lambda x: np.where((x**2).sum(axis=1) < 0.16, 1e4, 1.0))
    assert l2(result, result.mean - exact(result.points)) < 0.02 * l2(result, exact(result.points))


@pytest.mark.parametrize(("width", "flow"), [(0.125, 0.730), (3 / 64, 0.778)])
def test_the_flow_past_a_hole_in_a_jittered_cloud(width, flow):
    result = on_cloud(UNIT - nl.Box([0.5 - width / 2, 0.25], [0.5 + width / 2, 0.75]), 48, ENDS)
    assert (result.flows["xmin"].mean, -result.flows["xmax"].mean) == pytest.approx((flow, flow), rel=0.02)


def test_a_narrow_heater_on_a_jittered_cloud():
    heater = nl.Flux(lambda x: 100.0 * (abs(x[:, 1] - 0.5) < 0.005))
    result = on_cloud(UNIT, 32, {"xmin": surface(0.0), "xmax": heater, "rest": nl.Flux(0.0)})
    assert result.flows["xmin"].mean == pytest.approx(-1, rel=0.005)


def test_an_insulated_cloud_of_two_materials_keeps_its_total():
    materials = lambda x: np.where(x @ [1, 0.3] > 0.1, 1e4, 1.0)  # noqa: E731
    result = on_cloud(DISK, 24, nl.Flux(0.0), materials, times=[0, 1], initial=lambda x: (x[:, 0] + 1) / 2)
    np.testing.assert_allclose(result.mean @ result.volumes, np.pi / 2, rtol=1e-3)


def test_heat_that_a_cloud_loses_between_the_output_times_is_warned_of():
    spot = lambda x: np.exp(-400 * ((x - 0.5) ** 2).sum(axis=1))  # noqa: E731
    problem = nl.Problem(UNIT, nl.ConstantKernel(0.14), boundary=nl.Flux(0.0), initial=spot)
    with pytest.warns(nl.NlframeWarning, match="imbalance of .* use a finer cloud"):
        nl.solve(problem, nl.Meshfree(points=jittered(UNIT, 0.04, 0, 0.45)), times=[1])


@pytest.mark.slow
def test_voronoi_cells_and_one_sided_rows_meet_with_second_order():
    """An inner corner makes all walls hazards. The zone's share of the body is small only on a fine cloud."""
    body = nl.Box([-1, -1], [1, 1]) - nl.Box([0.8, 0.8], [2, 2])
    errors = Smooth.errors(
        body, surface(Smooth.u), (32, 64, 128), scheme=lambda h: nl.Meshfree(points=jittered(body, h, 0))
    )
    assert order(errors) > 1.8


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_voronoi_cells_are_exact_for_a_linear_solution(dim):
    box = nl.Box([0] * dim, [1] * dim)
    problem = nl.Problem(
        box,
        nl.ConstantKernel(0.35),
        boundary=ENDS | {"rest": nl.Flux(lambda x, t: 0 * t)},
        initial=lambda x: 1 - x[:, 0],
    )
    if dim == 1:
        problem = nl.Problem(
            box,
            problem.kernel,
            boundary={"xmin": surface(1.0), "xmax": nl.Flux(lambda x, t: -1)},
            initial=problem.initial,
        )
    result = nl.solve(problem, nl.Meshfree(points=jittered(box, 0.1, 0)), times=[1], time_step=1, rtol=1e-12)
    assert l2(result, result.mean[0] - 1 + result.points[:, 0]) < 1e-9
    assert (result.flows["xmin"].mean[0], result.volumes.sum()) == pytest.approx((1, 1))


def test_a_notched_cloud_with_rectangular_cells_conserves():
    x = lattice([0, 0], [39, 19], 1) * [0.1, 0.05]
    x = x[(abs(x[:, 0] - 2) > 0.05) | (x[:, 1] < 0.5)]
    body = nl.CloudDomain(nl.PointCloud(x, data={"block_id": 1 + (x[:, 0] > 0.25) + (x[:, 0] > 3.65)}), collar=[1, 3])
    conductivity = lambda x: np.where(x[:, 1] > 0.3 * x[:, 0], 1e5, 1.0)  # noqa: E731
    result = nl.solve(
        nl.Problem(body, nl.ConstantKernel(0.3015), conductivity, boundary={1: 1.0, 3: 0.0}), nl.Meshfree()
    )
    assert np.array_equal(result.points[: len(x)], x)
    assert result.flows[1].mean == pytest.approx(-result.flows[3].mean, rel=1e-6)
    assert -1e-7 < result.mean.min() < result.mean.max() < 1 + 1e-7


@pytest.mark.parametrize(("point", "nudge"), [(640, 0.0), (640, 0.003), (0, -0.01), (20, 0.015), (slice(None), 0.01)])
def test_the_outline_stays_when_points_move_a_little(point, nudge):
    x = lattice([0, 0], [59, 20], 1) * [0.1, 0.05]
    collar = (x[:, 0] < 0.35) | (x[:, 0] > 5.55)
    x[point, 1] += nudge * (np.random.default_rng(0).uniform(-1, 1, len(x)) if point == slice(None) else 1)
    body = nl.CloudDomain(nl.PointCloud(x, volumes=0.005), collar)
    assert body.volume == pytest.approx(6.3, rel=5e-3)
    assert body.contains(x).all()
    problem = nl.Problem(body, nl.ConstantKernel(0.3015), boundary=lambda y: 1 + y[:, 0])
    result = nl.solve(problem, nl.Meshfree(), rtol=1e-12)
    assert l2(result, result.mean - 1 - result.points[:, 0]) < 1e-8
