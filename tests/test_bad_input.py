"""Each refusal names the cause and the remedy."""

import re

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from tests.helpers import DISK, SQUARE, UNIT, jittered, lattice, section_5

KERNEL, SCHEME = nl.ConstantKernel(0.28), nl.Meshfree(0.1)
NORMAL = [stats.norm()]


def run(*coefficient, domain=UNIT, kernel=KERNEL, scheme=SCHEME, sampler=None, solve=None, **arguments):
    return nl.solve(nl.Problem(domain, kernel, *coefficient, **arguments), scheme, sampler, **(solve or {}))


class InsideOut(nl.Domain):
    bounds = ([-1, -1], [1, 1])

    def signed_distance(self, x):
        return 1 - np.linalg.norm(x, axis=1)


class Boundless(nl.Domain):
    def signed_distance(self, x):
        return x[:, 0]


class Unweighted(nl.StochasticSampler):
    def rule(self, variables):
        return np.zeros((3, 1)), np.ones(3)


class Negative(nl.Coefficient):
    def bond(self, x, y, xi):
        return x[:, 0] - 0.5


def stray_cloud():
    points = jittered(DISK, 0.1)
    return np.vstack([points[np.linalg.norm(points, axis=1) > 0.4], [0, 0]])


REFUSALS = {
    r"coefficient is -0\.1 at \(-0\.1, .*positive": lambda: run(lambda x: x[:, 0]),
    r"is nan at \(": lambda: run(lambda x: np.where(x[:, 0] > 0.5, np.nan, 1)),
    r"is inf at \(": lambda: run(source=lambda x: np.where(x[:, 0] > 0.5, np.inf, 1)),
    r"coefficient is -0\.4 at": lambda: run(Negative()),
    "must be positive, not 0": lambda: run(0),
    r"At node \d+, xi = .* at \(.*log=True, or floor=": lambda: nl.solve(*section_5(4), nl.SparseGrid(8)),
    r"source returned shape \(81, 2\).*\(81,\)": lambda: run(source=lambda x: x),
    r"returned shape \(1,\)": lambda: run(domain=nl.Box(0, 1), source=lambda x: x[0]),
    "returned None": lambda: run(boundary=lambda x: None),
    "must be real numbers": lambda: run(source=lambda x: 1j * x[:, 0]),
    "not an array": lambda: run(source=np.ones(81)),
    "Write it as a function of": lambda: run(source=lambda x, y, z: 1),
    "no random variables": lambda: run(source=lambda x, xi: 1),
    "no sampler.*SparseGrid": lambda: run(variables=NORMAL),
    "0 neighbours.*Raise the horizon": lambda: run(kernel=nl.ConstantKernel(0.1)),
    "too few for degree 7": lambda: run(scheme=nl.Meshfree(0.1, degree=7)),
    "No lattice point.*smaller spacing": lambda: run(domain=nl.Box([0.01, 0.01], [0.02, 0.02])),
    "outside its bounds": lambda: run(domain=InsideOut()),
    "needs `bounds": lambda: run(domain=Boundless()),
    "lower < upper": lambda: nl.Box([0, 1], [1, 0]),
    "radius must be positive": lambda: nl.Ball([0, 0], -1),
    "horizon must be a finite number": lambda: nl.ConstantKernel(np.nan),
    "exponent below 4": lambda: run(kernel=nl.PowerKernel(0.3, 4)),
    "between 0 and 1": lambda: nl.FractionalKernel(0.3, 1),
    "from 2 to 7": lambda: nl.Meshfree(0.1, degree=8),
    "needs spacing=": lambda: run(scheme=nl.Meshfree()),
    "the class SparseGrid itself": lambda: run(variables=NORMAL, sampler=nl.SparseGrid),
    "sum to 3": lambda: run(variables=NORMAL, sampler=Unweighted()),
    r"shapes \(K, 2\)": lambda: run(variables=NORMAL * 2, sampler=Unweighted()),
    "not frozen. Call it": lambda: run(variables=[stats.poisson]),
    "not frozen": lambda: run(variables=[stats.norm]),
    "invalid parameters": lambda: run(variables=[stats.norm(0, -1)]),
    "no finite moment of order 5": lambda: nl.TensorGrid(3).rule([stats.t(5)]),
    "no finite moment of order 1": lambda: nl.SparseGrid(2).rule([stats.cauchy()]),
    "unbounded.*rule='gauss'": lambda: nl.SparseGrid(2, "clenshaw-curtis").rule(NORMAL),
    "goes up to level 25": lambda: nl.SparseGrid(26, "nested").rule(NORMAL),
    "has 781 nodes.*max_nodes": lambda: nl.SparseGrid(4, max_nodes=780).rule(NORMAL * 5),
    r"level 30 in 50 dimensions has \d\.\d\de\+\d+ nodes": lambda: nl.SparseGrid(30).rule(NORMAL * 50),
    r"1\.00e\+50 nodes": lambda: nl.TensorGrid(10).rule(NORMAL * 50),
    r"1e\+18 unknowns.*GB.*memory_limit": lambda: run(kernel=nl.ConstantKernel(3e-9), scheme=nl.Meshfree(1e-9)),
    r"3\.14e\+06 neighbours.*GB": lambda: run(
        kernel=nl.ConstantKernel(1.0), scheme=nl.Meshfree(1e-3), solve={"petsc_options": {"pc_type": "gamg"}}
    ),
    r"256 unknowns.*GB": lambda: run(
        kernel=nl.ConstantKernel(20_000 / 16), scheme=nl.Meshfree(1 / 16), solve={"memory_limit": 24e9}
    ),
    "the limit is 1e-06 GB": lambda: run(solve={"memory_limit": 1000}),
    "does not divide": lambda: run(solve={"ranks_per_solve": 2}),
    "rtol must be positive": lambda: run(solve={"rtol": 0}),
    "comm must be": lambda: run(solve={"comm": "world"}),
    "output 'all' returned shape": lambda: run(solve={"outputs": {"all": lambda x, u: x}}),
    "surrogate=True needs": lambda: run(variables=NORMAL, sampler=nl.MonteCarlo(4), solve={"surrogate": True}),
    "with surrogate=True": lambda: run().quantile(0.5),
    "no boundary named 'left'.*'xmin', 'xmax'": lambda: run(boundary={"left": 0}),
    "'ymin', 'ymax' has no condition": lambda: run(boundary={"xmin": 0, "xmax": 1}),
    r"boundary at \(.* has no condition": lambda: run(
        domain=SQUARE - nl.Ball([0, 0], 0.5), boundary=dict.fromkeys(SQUARE.boundaries, 0)
    ),
    "no region named 'steel'": lambda: run({"steel": 1.0}),
    "must be one of 'collar', 'surface'": lambda: nl.Dirichlet(0, on="wall"),
    "must increase, but 1 follows 2": lambda: run(initial=0.0, solve={"times": [2, 1]}),
    "from 0 on": lambda: run(initial=0.0, solve={"times": [-1, 1]}),
    "no initial value": lambda: run(solve={"times": [1]}),
    "has no times": lambda: run(initial=0.0),
    "takes t, but the problem is steady": lambda: run(source=lambda x, t: t),
    "only the source and the boundary": lambda: run(lambda x, t: 1, initial=0.0),
    "point 1 has a coordinate that is not finite": lambda: nl.Meshfree(points=[[0, 0], [np.nan, 1]]),
    "point 0 and point 2 are duplicates": lambda: nl.Meshfree(points=[[0, 0], [1, 1], [0, 0]]),
    r"point \d+ at \(0, 0\) has no neighbours": lambda: run(domain=DISK, scheme=nl.Meshfree(points=stray_cloud())),
    "is 1-D but the domain is 2-D": lambda: run(scheme=nl.Meshfree(points=np.linspace(0, 1, 9))),
    "same units": lambda: run(scheme=nl.Meshfree(points=5 + lattice([0, 0], [1, 1], 0.1))),
    "no path to any Dirichlet": lambda: run(
        domain=nl.Ball([0, 0], 0.5, name="a") | nl.Ball([2, 0], 0.5), boundary={"a": 0, "rest": nl.Flux(0)}
    ),
    "edges 0 and 2 cross": lambda: nl.Polygon([[0, 0], [1, 1], [1, 0], [0, 1]]),
    "do not overlap": lambda: UNIT & nl.Ball([5, 5], 1),
    "extension of a.msh must be one of": lambda: run().write("a.msh"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises(nl.InputError, match=message):
        REFUSALS[message]()


@pytest.mark.parametrize(("dim", "degree"), [(1, 7), (2, 5), (3, 7)])
def test_the_advised_horizon_works(dim, degree):
    domain, scheme = nl.Box([0] * dim, [1] * dim), nl.Meshfree(0.2, degree=degree)
    with pytest.raises(nl.InputError) as refusal:
        run(domain=domain, scheme=scheme)
    horizon = float(re.search(r"horizon to ([\d.]+)", str(refusal.value))[1])
    assert run(domain=domain, scheme=scheme, kernel=nl.ConstantKernel(horizon), source=1.0).mean.max() > 0


def test_an_exception_in_a_users_function_names_the_node():
    with pytest.raises(nl.SolveError, match=r"At node \d, xi = \(1\): ZeroDivisionError") as failure:
        run(lambda x, xi: 1 / int(xi[0] < 0.5), variables=NORMAL, sampler=nl.TensorGrid(2))
    assert isinstance(failure.value.__cause__, ZeroDivisionError)


def test_a_problem_cannot_be_changed():
    with pytest.raises(AttributeError, match="Build a new one"):
        nl.Problem(UNIT, KERNEL).source = 2.0


def test_unresolved_geometry_gets_a_warning():
    with pytest.warns(nl.NlframeWarning, match="gap of 0.02, narrower than the spacing"):
        run(domain=UNIT - nl.Box([0.45, 0.3], [0.47, 2]), boundary={"ymin": 0, "rest": nl.Flux(0)})
    with pytest.warns(nl.NlframeWarning, match="'pin' reaches no point"):
        run(domain=UNIT - nl.Ball([0.55, 0.55], 0.01, name="pin"), boundary={"pin": 1, "rest": 0})
