"""An offset or a contrast costs no accuracy."""

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from tests.helpers import DISK, UNIT, surface


def halves(domain, contrast, offset, **arguments):
    problem = nl.Problem(
        domain,
        nl.ConstantKernel(0.14),
        lambda x, xi: np.where(x[:, 0] < 0.5, contrast, xi[0]),
        source=1.0,
        boundary={"xmin": surface(offset), "xmax": surface(offset), "rest": nl.Flux(0)}
        if domain is UNIT
        else surface(offset),
        initial=offset if "times" in arguments else None,
        variables=[stats.uniform(0.8, 0.4)],
    )
    return nl.solve(problem, nl.Meshfree(0.05, centered=True), nl.TensorGrid(4), **arguments)


@pytest.mark.parametrize("contrast", [1e6, 1e8])
def test_beside_a_good_conductor_between_hot_walls(contrast):
    """The poor half is a slab between equal temperatures, whose middle is 1 / (32 a) above them."""
    result = halves(UNIT, contrast, 300.0)
    mean = np.log(1.5) / 0.4
    rise, std = (result.interpolate(field, [[0.75, 0.5]])[0] for field in (result.mean - 300, result.std))
    assert (rise, std) == pytest.approx((mean / 32, np.sqrt(1 / 0.96 - mean**2) / 32), rel=0.05)


@pytest.mark.parametrize("arguments", [{}, {"times": [0.02], "time_step": 0.005}])
@pytest.mark.parametrize("contrast", [1, 1e6])
@pytest.mark.parametrize("domain", [UNIT, DISK])
def test_a_constant_added_to_all_dirichlet_data_is_added_to_u(domain, contrast, arguments):
    plain, raised = (halves(domain, contrast, offset, **arguments) for offset in (0.0, 1e4))
    np.testing.assert_allclose(raised.mean - 1e4, plain.mean, atol=1e-5 * plain.mean.max())
    np.testing.assert_allclose(raised.std, plain.std, atol=1e-4 * plain.std.max())


@pytest.mark.parametrize("times", [None, [0.05]])
def test_an_offset_costs_nothing_beside_a_conductor_that_touches_no_wall(times):
    def std(contrast, offset):
        wall = nl.Dirichlet(offset, on="surface")
        problem = nl.Problem(
            nl.Box([0, 0], [1, 1]),
            nl.ConstantKernel(2.8 / 24),
            lambda x, xi: np.where(abs(x - 0.5).max(axis=1) < 0.2, contrast, xi[0]),
            source=1.0,
            boundary={"xmin": wall, "xmax": wall, "rest": nl.Flux(0)},
            variables=[stats.uniform(0.8, 0.4)],
            initial=times and offset,
        )
        return nl.solve(problem, nl.Meshfree(1 / 24), nl.TensorGrid(3), times=times, time_step=times and 0.01).std

    reference = std(1e6, 0.0)
    np.testing.assert_allclose(std(1e10, 300.0), reference, atol=1e-3 * reference.max())
