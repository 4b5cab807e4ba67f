"""Users' functions get what they ask for, or a message."""

import functools

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from tests.helpers import DISK, UNIT, surface

LINE, KERNEL, SCHEME = nl.Box(0, 1), nl.ConstantKernel(0.28), nl.Meshfree(0.1)
UNIFORM = [stats.uniform(1, 1)]


class Local(nl.Diffusivity):
    def local(self, x, xi):
        return 1 + np.linalg.norm(x)


class TwoPoint(nl.Coefficient):
    def bond(self, x, y, xi):
        return 1 + np.linalg.norm(x - y)


@pytest.mark.parametrize(
    "data",
    [
        {"source": lambda x: np.linalg.norm(x)},
        {"source": lambda x: sum(x[:, k].sum() ** 2 + x[0, k] for k in range(2))},
        {"source": functools.partial(lambda x, power: np.sum(x**power), power=2)},
        {"boundary": lambda x: np.max(x)},
        {"boundary": {"rest": nl.Flux(lambda x: np.linalg.norm(x))}},
        {"coefficient": lambda x: 1 + np.sum(x**2)},
        {"coefficient": lambda x: np.where(np.linalg.norm(x - 0.5) < 0.15, 10, 1)},
        {"coefficient": Local()},
        {"coefficient": TwoPoint()},
    ],
)
def test_a_reduction_without_its_axis_is_refused(data):
    with pytest.raises(nl.InputError, match="one number for .* points.*axis=1"):
        nl.solve(nl.Problem(DISK, KERNEL, **data), SCHEME)


def test_one_number_that_does_not_depend_on_the_points_is_a_constant():
    found, given = (nl.solve(nl.Problem(DISK, KERNEL, source=f), SCHEME) for f in (lambda x: x.shape[1], 2.0))
    assert np.array_equal(found.mean, given.mean)


def heated(source, **arguments):
    problem = nl.Problem(LINE, KERNEL, source=source, boundary=nl.Flux(0), initial=0.0, variables=UNIFORM)
    return nl.solve(problem, SCHEME, nl.TensorGrid(2), times=[1], **arguments)


def test_a_reduction_is_refused_though_the_first_time_or_node_hides_it():
    with pytest.raises(nl.InputError, match="axis=1"):
        heated(lambda x, t: 1 + t * np.linalg.norm(x))
    problem = nl.Problem(DISK, KERNEL, lambda x, xi: np.exp(0.1 * xi[0] * np.linalg.norm(x)), variables=[stats.norm()])
    with pytest.raises(nl.InputError, match="axis=1"):
        nl.solve(problem, SCHEME, nl.AdaptiveSparseGrid(0.1))


def test_a_reduction_within_an_array_is_warned_of():
    with pytest.warns(nl.NlframeWarning, match="depends on the other points.*axis=1"):
        nl.solve(nl.Problem(DISK, KERNEL, source=lambda x: x[:, 0] * np.linalg.norm(x)), SCHEME)


def test_a_time_with_a_default_is_warned_of():
    with pytest.warns(nl.NlframeWarning, match="keeps its default"):
        heated(lambda x, time=0.0: time)


def test_outputs_take_what_they_name_in_any_order():
    outputs = {"t": lambda t, u: t * u.max(), "heat": lambda volumes, u: u @ volumes, "in": lambda flows: flows["rest"]}
    found = heated(3.0, outputs=outputs).outputs
    assert [found[name].mean[0] for name in outputs] == pytest.approx([3, 3, 0])


def test_a_parameter_named_time_receives_the_time():
    result = heated(lambda x, time: np.sin(time), outputs={"when": lambda x, u, time: time})
    np.testing.assert_allclose(result.mean, 1 - np.cos(1), rtol=1e-3)
    assert result.outputs["when"].mean == pytest.approx([1])


def test_a_partial_keeps_its_own_values():
    output = functools.partial(lambda x, u, t: t, t=7.0)
    result = heated(functools.partial(lambda x, xi, t: xi[0] * t, t=5.0), outputs={"own": output})
    np.testing.assert_allclose(result.mean, 7.5, rtol=1e-6)
    assert result.outputs["own"].mean == pytest.approx([7])


def test_a_name_like_the_times_is_warned_of():
    with pytest.warns(nl.NlframeWarning, match="'tau', which receives the random variables"):
        heated(lambda x, tau: tau[0])


def test_an_output_that_starts_with_u_receives_u():
    problem = nl.Problem(LINE, KERNEL, source=lambda x, xi: xi[0], boundary=surface(0), variables=UNIFORM)
    outputs = {"usual": lambda x, u: u.max(), "u": lambda u: u.max(), "both": lambda u, xi: u.max() / xi[0]}
    found = nl.solve(problem, SCHEME, nl.SparseGrid(2), outputs=outputs | {"xi": lambda x, xi: xi[0]}).outputs
    assert found["xi"].mean == pytest.approx(1.5)
    assert found["u"].mean == found["usual"].mean == pytest.approx(1.5 / 8, rel=0.02)
    assert found["both"].mean == pytest.approx(1 / 8, rel=0.02)


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (lambda: nl.Problem(UNIT, KERNEL, np.eye(2)), "isotropic: a tensor"),
        (lambda: nl.Problem(UNIT, KERNEL, lambda x: np.tile(np.eye(2), (len(x), 1, 1))), "isotropic: a tensor"),
        (lambda: nl.Problem(UNIT, KERNEL, lambda x, u: 1 + u), "linear: nothing can depend on the solution"),
        (lambda: nl.Problem(UNIT, KERNEL, lambda u: 1 + u**2), "linear: nothing can depend on the solution"),
        (lambda: nl.ConstantKernel(stats.uniform(0.1, 0.1)), "cannot be random"),
        (lambda: nl.FractionalKernel(lambda xi: xi[0], 0.5), "cannot be random"),
    ],
)
def test_what_the_model_lacks_is_named(build, limit):
    with pytest.raises(nl.InputError, match=limit):
        nl.solve(build(), SCHEME)
