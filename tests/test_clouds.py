"""Scattered points, and clouds as bodies."""

import numpy as np
import pytest

import nlframe as nl
from tests.helpers import DISK, UNIT, Smooth, jittered, l2, lattice, order, surface


@pytest.mark.parametrize(("margin", "ratio"), [(4, 2.8), (4, 3.8), (0, 3.8), (1, 3.8)])
def test_a_jittered_cloud_keeps_second_order_with_a_whole_thin_or_missing_collar(margin, ratio):
    errors = Smooth.errors(
        DISK, Smooth.u, (10, 20, 40), lambda h: nl.Meshfree(points=jittered(DISK, h, margin, 0.4)), ratio
    )
    assert order(errors) > 1.8


def test_a_graded_cloud():
    def graded(h):
        points = jittered(UNIT, h, margin=0)
        return nl.Meshfree(points=0.6 * points + 0.4 * points**2)

    assert order(Smooth.errors(UNIT, Smooth.u, (12, 24, 48), graded, 4.2)) > 1.8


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
