"""Each abstract class takes one method."""

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from tests.helpers import DISK, Smooth, centre, jittered, order, section_5, surface, through_load


@pytest.mark.parametrize(
    ("base", "method"),
    [
        (nl.Domain, "signed_distance"),
        (nl.Kernel, "profile"),
        (nl.Coefficient, "bond"),
        (nl.Diffusivity, "local"),
        (nl.Discretization, "discretize"),
        (nl.StochasticSampler, "rule"),
    ],
)
def test_the_one_missing_method_is_named(base, method):
    assert base.__abstractmethods__ == {method}
    with pytest.raises(TypeError, match=method):
        type("Mine", (base,), {})()


class Ellipsoid(nl.Domain):
    def __init__(self, dim):
        self.axes = np.array([0.9, 0.6, 0.7])[:dim]

    @property
    def bounds(self):
        return list(-self.axes), list(self.axes)

    def signed_distance(self, x):
        return ((x / self.axes) ** 2).sum(axis=1) - 1


class Bump(nl.Kernel):
    def profile(self, r):
        return 7 * (1.2 - r**2)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_own_domain_and_kernel_solve_a_cubic_exactly(dim):
    def u(x):
        return x[:, 0] ** 3 + (x**2).sum(axis=1)

    problem = nl.Problem(Ellipsoid(dim), Bump(0.35), 2.0, source=lambda x: -2 * (6 * x[:, 0] + 2 * dim), boundary=u)
    result = nl.solve(problem, nl.Meshfree(0.1), rtol=1e-13)
    np.testing.assert_allclose(result.mean, u(result.points), atol=1e-11)


def test_a_level_set_that_is_no_distance_takes_surface_data_and_flux():
    domain = Ellipsoid(2)

    def normal(x):
        return x / domain.axes**2 / np.linalg.norm(x / domain.axes**2, axis=1)[:, None]

    assert order(Smooth.errors(domain, surface(Smooth.u), (32, 64, 128))) > 1.9
    assert order(Smooth.errors(domain, Smooth.flux(normal), (16, 32, 64), floating=True)) > 1.7


def test_own_sampler():
    class TwoPoints(nl.StochasticSampler):
        def rule(self, variables):
            return [[variables[0].mean() + sign * variables[0].std()] for sign in (-1, 1)], [0.5, 0.5]

    result = nl.solve(*through_load(lambda xi: xi[0], [stats.norm(3, 0.2)]), TwoPoints())
    assert centre(result, [result.mean, result.std]) == pytest.approx([3, 0.2])


def test_a_built_in_samplers_rule_can_be_overridden():
    class Doubled(nl.SparseGrid):
        def rule(self, variables):
            nodes, weights = super().rule(variables)
            return 2 * nodes, weights

    result = nl.solve(*through_load(lambda xi: xi[0], [stats.norm()]), Doubled(1))
    assert centre(result, result.std) == pytest.approx(2)


def test_own_discretization_on_a_lattice_and_on_points():
    class Textbook(nl.Discretization):
        def __init__(self, points=None):
            self.points = points

        def discretize(self, problem, comm):
            if self.points is None:
                return self.on_lattice(problem, comm, 0.1, lambda z, volumes: np.full(len(z), 0.01))
            return self.on_points(problem, comm, self.points, lambda z, volumes: volumes)

    problem = nl.Problem(DISK, nl.ConstantKernel(0.35), source=1.0)
    cloud = nl.PointCloud(jittered(DISK, 0.1, jitter=0), volumes=0.01)
    peaks = [nl.solve(problem, scheme).mean.max() for scheme in (nl.Midpoint(0.1), Textbook(), Textbook(cloud))]
    assert peaks == pytest.approx([peaks[0]] * 3, rel=1e-7)


def test_overriding_bond_or_local_is_honoured():
    class Layers(nl.Diffusivity):
        def local(self, x, xi):
            return np.where(x[:, 0] > 0, 9.0, 1.0)

    class Arithmetic(Layers):
        def bond(self, x, y, xi):
            return (self.local(x, xi) + self.local(y, xi)) / 2

    class Harmonic(nl.Coefficient):
        def bond(self, x, y, xi):
            return 2 / (1 / Layers().local(x, xi) + 1 / Layers().local(y, xi))

    harmonic, by_hand, arithmetic = (
        nl.solve(*section_5(8, coefficient=c()), rtol=1e-12).mean for c in (Layers, Harmonic, Arithmetic)
    )
    np.testing.assert_allclose(harmonic, by_hand, atol=1e-12)
    assert arithmetic.sum() < 0.95 * harmonic.sum()

    class Twice(nl.KarhunenLoeve):
        def local(self, x, xi):
            return 2 * super().local(x, xi)

    twice = Twice(nl.Box([-1, -1], [1, 1]), nl.GaussianCovariance(), mean=4.0, modes=4)
    results = [nl.solve(*section_5(8, **changes), nl.SparseGrid(1)) for changes in ({}, {"coefficient": twice})]
    np.testing.assert_allclose(results[0].mean, 2 * results[1].mean, rtol=1e-6)


class Prepared(nl.Diffusivity):
    variables = [stats.norm()]

    def local(self, x, xi):
        return np.exp(xi[0] * np.ones(len(x)))

    def prepare_local(self, x):
        ones = np.ones(len(x))
        return lambda xi: np.exp(xi[0]) * ones


class Squared(Prepared):  # At xi = 0 it agrees with its parent.
    def local(self, x, xi):
        return super().local(x, xi) ** 2


class DoubledTwice(nl.KarhunenLoeve):
    def local(self, x, xi):
        return 2 * super().local(x, xi)

    def prepare_local(self, x):
        parent = super().prepare_local(x)
        return lambda xi: 2 * parent(xi)


def rod_of(coefficient):
    return nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.056), coefficient, source=8.0, boundary=surface(0.0))


def test_a_preparation_that_agrees_with_local_is_used():
    result = nl.solve(rod_of(Prepared()), nl.Meshfree(0.02), nl.TensorGrid(7))
    assert result.mean.max() == pytest.approx(np.exp(0.5), rel=5e-3)


def test_a_preparation_that_differs_from_local_is_refused():
    field = DoubledTwice(nl.Box(0, 1), nl.GaussianCovariance(0.25), log=True, modes=2)
    for coefficient in (Squared(), field):
        with pytest.raises(nl.InputError, match="but its prepare_local gives"):
            nl.solve(rod_of(coefficient), nl.Meshfree(0.02), nl.SparseGrid(2))
    with pytest.raises(nl.InputError, match="but its prepare_local gives"):
        field.sample([0.2, 0.5], 3)


@pytest.mark.parametrize("parent", [nl.AdaptiveSparseGrid, nl.MultilevelMonteCarlo])
def test_a_rule_that_is_never_called_is_warned_of(parent):
    class Median(parent):
        def rule(self, variables):
            return [[0.0]], [1.0]

    with pytest.warns(nl.NlframeWarning, match="Median.rule is not used"):
        Median(0.1).open_campaign([stats.norm()])


def test_a_problems_subclass_may_have_attributes_of_its_own():
    class Labelled(nl.Problem):
        def __init__(self, label):
            super().__init__(DISK, nl.ConstantKernel(0.2))
            self.label = label

    problem = Labelled("plate")
    assert problem.label == "plate"
    with pytest.raises(AttributeError, match="cannot be changed"):
        problem.source = 2.0


@pytest.mark.parametrize("factor", [0, -1])
def test_weights_that_are_not_positive_are_named_as_the_cause(factor):
    with pytest.raises(nl.InputError, match="Return positive weights"):
        nl.Discretization.on_lattice(rod_of(1.0), None, 0.02, lambda z, volumes: factor * volumes)
