"""A subclass that overrides nothing, or only calls super(), behaves as its parent."""

import inspect
import shutil

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from nlframe.inheritance import keeps_method
from tests import subclassed_studies
from tests.helpers import DATA, jittered, lattice
from tests.test_checkpoint import contents

# Users get these from nlframe, or must write a method of their own.
NOT_BUILT = (Exception, nl.Result, nl.System)
CLASSES = [
    name
    for name, kind in vars(nl).items()
    if inspect.isclass(kind) and not inspect.isabstract(kind) and not issubclass(kind, NOT_BUILT)
]


def empty(parent):
    return type(parent.__name__, (parent,), {})


def forwarding(parent):
    """A subclass in which every public method only calls super()."""
    names = [name for name in dir(parent) if not name.startswith("_")]
    methods = [name for name in names if inspect.isfunction(inspect.getattr_static(parent, name))]
    lines = [f"    def {name}(self, *args, **kwargs): return super().{name}(*args, **kwargs)" for name in methods]
    found = {"parent": parent}
    exec("\n".join([f"class {parent.__name__}(parent):", "    pass", *lines]), found)
    return found[parent.__name__]


def study(name, kind):
    """A study that uses the named class, with `kind` in its place."""

    def make(options):
        """The first of these, unless the named class is among them."""
        chosen = name if name in options else next(iter(options))
        return (kind if chosen == name else getattr(nl, chosen))(*options[chosen])

    h, bar = 0.1, lattice([0, 0], [1, 0.7], 0.1)
    domain = make(
        {
            "Box": ([0, 0], [1.03, 0.72]),
            "Ball": ([0.5, 0.4], 0.5),
            "Polygon": ([[0, 0], [1, 0.1], [0.8, 0.9], [0.1, 0.7]],),
            "CloudDomain": (bar,),
            "Voxels": (np.eye(10, 7, dtype=int), h),
        }
    )
    kernels = {"ConstantKernel": (0.3,), "ConicalKernel": (0.3,), "GaussianKernel": (0.3,)}
    kernel = make(kernels | {"PowerKernel": (0.3, 1), "FractionalKernel": (0.3, 0.4)})
    covariance = make(dict.fromkeys(("GaussianCovariance", "ExponentialCovariance", "MaternCovariance"), (0.1, 2.0)))
    is_separable = domain.fills_bounds() and "Gaussian" in repr(covariance)
    resolution = {} if is_separable else {"resolution": 100}
    field = (kind if name == "KarhunenLoeve" else nl.KarhunenLoeve)(domain, covariance, log=True, modes=2, **resolution)
    if name in ("RandomField", "MultilevelMonteCarlo"):
        field = make({"RandomField": (domain, nl.ExponentialCovariance(0.1, 0.3), 0.0, True)})
    boundary = make({"Dirichlet": (0.0, "surface")})
    others = {"Flux": (1.0,), "Robin": (3.0, 1.0), "FreeSurface": ()}
    if name in others:
        boundary = {"xmin": boundary, "rest": make(others)}
    source = kind([0.43, 0.31], 2.0) if name == "PointSource" else 1.0
    cracks = [kind([[0.3, 0.2], [0.7, 0.5]], 0.5)] if name == "Crack" else []
    data = {"source": source, "boundary": boundary, "cracks": cracks}
    if name == "Correlated":
        data |= {"source": lambda x, xi: xi[0] * xi[1], "variables": [kind([stats.norm(3), stats.uniform(1)], 0.5)]}
    problem = (kind if name == "Problem" else nl.Problem)(domain, kernel, field, **data)
    scheme = make({"Meshfree": (h,), "Midpoint": (h,)})
    if name in ("CloudDomain", "PointCloud"):
        scheme = nl.Meshfree() if name == "CloudDomain" else nl.Meshfree(points=kind(jittered(domain, h, 0, 0.1)))
    grids = {"SparseGrid": (2,), "TensorGrid": (3,), "AdaptiveSparseGrid": (1e-2,)}
    draws = {"MonteCarlo": (5,), "QuasiMonteCarlo": (16,), "MultilevelMonteCarlo": (0.1,)}
    sampler = make(draws if name == "RandomField" else grids | draws)
    return nl.solve(problem, scheme, sampler, surrogate=name not in ("RandomField", *draws))


@pytest.mark.parametrize("name", CLASSES)
def test_a_do_nothing_subclass_gives_its_parents_very_numbers(name):
    parent, made = getattr(nl, name), []
    expected = study(name, parent)
    for subclass in (empty(parent), forwarding(parent)):
        subclass.__new__ = lambda cls, *args, **kwargs: made.append(cls) or object.__new__(cls)
        result = study(name, subclass)
        assert made[-1] is subclass
        assert np.array_equal([result.mean, result.std], [expected.mean, expected.std])
        assert result.error == expected.error is not None
        assert result.statistics | {"seconds": 0} == expected.statistics | {"seconds": 0}
        if "MonteCarlo" not in name and name not in ("RandomField", "Correlated"):
            assert np.array_equal(result.sobol, expected.sobol)


def test_a_sampler_that_looks_at_its_parents_rule_keeps_its_estimate_unless_it_changes_it():
    class Watched(nl.MonteCarlo):
        factor = 1

        def rule(self, variables):
            nodes, weights = super().rule(variables)
            nodes *= self.factor
            return nodes.tolist(), weights

    assert study("MonteCarlo", Watched).error == study("MonteCarlo", nl.MonteCarlo).error
    Watched.factor = 2
    assert study("MonteCarlo", Watched).error is None


def test_a_field_that_changes_local_still_finds_its_modes_once():
    evaluations = []

    class Twice(nl.KarhunenLoeve):
        def local(self, x, xi):
            return 2 * super().local(x, xi)

        def eigenfunctions(self, x):
            evaluations.append(len(x))
            return super().eigenfunctions(x)

    np.testing.assert_allclose(study("KarhunenLoeve", Twice).mean, study("", None).mean / 2, atol=1e-9)
    assert len(evaluations) == 1


def test_a_covariance_that_is_called_differently_has_other_modes():
    class Fourfold(nl.GaussianCovariance):
        def __call__(self, x, y):
            return 4 * super().__call__(x, y)

    own, plain = (nl.KarhunenLoeve(nl.Box(0, 1), kind(), modes=2) for kind in (Fourfold, nl.GaussianCovariance))
    np.testing.assert_allclose(own.eigenvalues, 4 * plain.eigenvalues)


def test_only_an_override_that_surely_does_nothing_counts_as_none():
    calls = []

    class Named(nl.Box):
        def signed_distance(self, points):
            """Still nothing."""
            found = super().signed_distance(x=points)
            return found

    class OldStyle(nl.Box):
        def signed_distance(self, x):
            return super(OldStyle, self).signed_distance(x)  # noqa: UP008

    class Counting(Named):
        def signed_distance(self, x):
            calls.append(1)
            return super().signed_distance(x)

    class Sometimes(nl.Box):
        def signed_distance(self, x):
            return super().signed_distance(x) if x else 0

    class Shifted(nl.Box):
        def signed_distance(self, x):
            return super().signed_distance(x - 1e-3)

    class Guarded(nl.Box):
        def signed_distance(self, x):
            try:
                return x[:, 0]
            except:  # noqa: E722
                return super().signed_distance(x)

    kinds = [Named, OldStyle, empty(Named), Counting, forwarding(Counting), Sometimes, Shifted, Guarded]
    assert [keeps_method(kind(0, 1), nl.Box.signed_distance) for kind in kinds] == [True] * 3 + [False] * 5
    assert calls == []


def test_a_domain_of_the_users_can_take_the_shortcuts_of_a_box():
    box = nl.Box([0, 0], [1.03, 0.72])

    class Mine(nl.Domain):
        bounds = box.bounds

        def __init__(self, *corners):
            pass

        def signed_distance(self, x):
            return box.signed_distance(x)

        def fills_bounds(self):
            return True

        def flat_facets(self):
            return box.flat_facets()

    inside = study("", None).interior
    assert np.array_equal(study("Box", Mine).std[inside], study("Box", nl.Box).std[inside])


@pytest.mark.parametrize("name", ["draws", "grid"])
def test_an_old_checkpoint_of_a_samplers_subclass_resumes(name):
    shutil.copytree(DATA / f"checkpoint-v2-{name}", "saved")
    resumed, fresh = (getattr(subclassed_studies, name)(checkpoint=path) for path in ("saved", "new"))
    assert resumed.statistics["resumed"] == 4
    np.testing.assert_allclose([resumed.mean, resumed.std], [fresh.mean, fresh.std], atol=1e-12)
    assert getattr(subclassed_studies, name)(checkpoint="new").error == fresh.error is not None


def test_an_old_checkpoint_with_other_modes_names_its_correction_and_is_left_alone():
    shutil.copytree(DATA / "checkpoint-v2-modes", "saved")
    with pytest.raises(nl.InputError, match="since been corrected: a subclass"):
        subclassed_studies.modes(checkpoint="saved")
    assert contents("saved") == contents(DATA / "checkpoint-v2-modes") | {"lock": b""}
