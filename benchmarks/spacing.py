"""The spatial error estimate against the true error, on problems with known solutions, and what it costs."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

import nlframe as nl
from scripts.doctables import markdown

UNIT, SQUARE, DISK = nl.Box([0, 0], [1, 1]), nl.Box([-1, -1], [1, 1]), nl.Ball([0, 0], 1)
CORNER = nl.Polygon([[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]])
JOINT = 0.4321  # On no lattice.
VARIABLES = [stats.norm(0, 0.15)] * 4  # SparseGrid(4) has 385 nodes for these.

Function = Callable[[np.ndarray], np.ndarray]


def waves(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * x).prod(axis=1)


def wave_load(x: np.ndarray) -> np.ndarray:
    return x.shape[1] * np.pi**2 * waves(x)


def bowl(x: np.ndarray) -> np.ndarray:
    return (1 - np.sum(x**2, axis=1)) / 4


def at_corner(x: np.ndarray) -> np.ndarray:
    angle = (np.arctan2(x[:, 1], x[:, 0]) + np.pi / 4) % (2 * np.pi) - np.pi / 4
    return np.hypot(*x.T) ** (2 / 3) * np.sin(2 / 3 * angle)


def two_layers(x: np.ndarray) -> np.ndarray:
    return np.where(x[:, 0] < JOINT, 1.0, 10.0)


def through_layers(x: np.ndarray) -> np.ndarray:
    return (np.minimum(x[:, 0], JOINT) + np.maximum(x[:, 0] - JOINT, 0) / 10) / (JOINT + (1 - JOINT) / 10)


def around_crack(x: np.ndarray) -> np.ndarray:
    z = x[:, 0] + 1j * (x[:, 1] - 0.01)
    return (np.sqrt(z - 0.43) * np.sqrt(z + 0.43)).imag


def harmonic(x: np.ndarray) -> np.ndarray:
    return np.exp(2 * x[:, 0]) * np.cos(2 * x[:, 1])


def on_surface(value: float | Function) -> nl.Dirichlet:
    return nl.Dirichlet(value, on="surface")


@dataclass(frozen=True)
class Case:
    """A problem with this `exact` solution where the random factor of its `coefficient` is 1.

    If it has a source, that alone drives it, and the solution goes with the factor's inverse.
    """

    name: str
    domain: nl.Domain
    divisions: int
    exact: Function
    data: dict = field(default_factory=dict)
    coefficient: Function = lambda x: 1.0
    scheme: Callable[[float], nl.Discretization] = nl.Meshfree
    horizon: float | None = None

    def study(self, factor: Callable, sampler: nl.StochasticSampler, refinement: float = 1) -> nl.Result:
        """With the coefficient times `factor(x, xi)`."""
        spacing = 1 / (self.divisions * refinement)
        problem = nl.Problem(
            self.domain,
            nl.ConstantKernel(self.horizon or 2.8 * spacing),
            lambda x, xi: factor(x, xi) * self.coefficient(x),
            variables=VARIABLES,
            **self.data,
        )
        return nl.solve(problem, self.scheme(spacing), sampler, spatial_error="nonlocal" if self.horizon else "local")

    def solve(self, refinement: float = 1) -> tuple[nl.Result, float]:
        """The result for a factor that is the same everywhere, and its true error."""
        result = self.study(lambda x, xi: np.exp(xi.sum()), nl.SparseGrid(1), refinement)
        inside = result.interior
        exact = self.exact(result.points[inside])
        if "source" in self.data:
            exact *= result.weights @ np.exp(-result.nodes.sum(axis=1))
        volumes = result.volumes[inside]
        return result, float(np.sqrt((result.mean[inside] - exact) ** 2 @ volumes / (exact**2 @ volumes)))


def _cloud(spacing: float) -> nl.Meshfree:
    line = np.arange(spacing / 2, 1, spacing)
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    return nl.Meshfree(points=points + np.random.default_rng(0).uniform(-0.2, 0.2, points.shape) * spacing)


def _fixed_horizon(horizon: float) -> dict:
    """Data for `waves`, which the constant kernel only scales, by a Bessel function."""
    reach = np.pi * np.sqrt(2) * horizon
    factor = 8 / horizon**2 * (1 - 2 * special.j1(reach) / reach)
    return {"source": lambda x: factor * waves(x), "boundary": lambda x, xi: waves(x) * np.exp(-xi.sum())}


SMOOTH = {"source": wave_load, "boundary": on_surface(0.0)}
ENDS = {"xmin": on_surface(0.0), "xmax": on_surface(1.0), "rest": nl.Flux(0.0)}
CRACK = {"boundary": on_surface(around_crack), "cracks": nl.Crack([[-0.43, 0.01], [0.43, 0.01]])}
CASES = [
    Case("Smooth, square", UNIT, 128, waves, SMOOTH),
    Case("Smooth, cube", nl.Box([0] * 3, [1] * 3), 36, waves, SMOOTH),
    Case("Smooth, rod", nl.Box(0, 1), 100, waves, SMOOTH),
    Case("Disk, surface data", DISK, 64, harmonic, {"boundary": on_surface(harmonic)}),
    Case("Disk, first-order collar data", DISK, 64, bowl, {"source": 1.0}),
    Case("Square, first-order collar data", UNIT, 128, waves, {"source": wave_load}),
    Case("Inner corner", CORNER, 64, at_corner, {"boundary": on_surface(at_corner)}),
    Case("Interface", UNIT, 128, through_layers, {"boundary": ENDS}, two_layers),
    Case("Crack", SQUARE, 64, around_crack, CRACK),
    Case("Scattered points", UNIT, 64, waves, SMOOTH, scheme=_cloud),
    Case("Midpoint rule", UNIT, 128, waves, SMOOTH, scheme=nl.Midpoint),
    Case("Fixed horizon, 12.8 spacings", UNIT, 64, waves, _fixed_horizon(0.2), horizon=0.2),
    Case("Fixed horizon, 3.2 spacings", UNIT, 64, waves, _fixed_horizon(0.05), horizon=0.05),
]


def ripples(x: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """A factor that varies with place, for the times. A uniform one would let a study guess all of its solutions."""
    return np.exp(xi[0] + xi[1] * x[:, 0] + xi[2] * x[:, -1] + xi[3] * x[:, 0] * x[:, -1])


def spacing() -> dict[str, str]:
    rows = []
    for case in CASES:
        result, true = case.solve()
        seconds = case.study(ripples, nl.SparseGrid(4)).statistics["seconds"]
        cost = seconds.pop("spatial error") / sum(seconds.values())
        order = result.statistics["spatial"]["order"]
        figures = [f"{true:.1e}", f"{result.spatial_error / true:.2f}", f"{order:.1f}", f"{cost:.2f}"]
        rows.append([case.name, f"{result.statistics['unknowns']:,}", *figures])
    titles = ["Problem", "Unknowns", "True error", "Estimate over it", "Observed order", "Time over the study's"]
    return {"spacing": markdown(titles, rows)}
