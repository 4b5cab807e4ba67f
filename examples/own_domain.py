"""A domain of your own: an ellipse, with a random conductivity and a random load."""

import numpy as np
from scipy import stats

import nlframe as nl


class Ellipse(nl.Domain):
    def __init__(self, a: float, b: float) -> None:
        self.axes = np.array([a, b])
        self.bounds = (-self.axes, self.axes)

    def signed_distance(self, x: np.ndarray) -> np.ndarray:
        # Not the true distance, which is no matter: the sign is right and the surface is its zero.
        return (np.linalg.norm(x / self.axes, axis=1) - 1) * self.axes.min()


problem = nl.Problem(
    Ellipse(1.0, 0.5),
    nl.ConstantKernel(horizon=2.8 / 48),
    coefficient=lambda x, xi: xi[0],
    source=lambda x, xi: xi[1],
    boundary=nl.Dirichlet(0.0, on="surface"),
    variables=[stats.uniform(1, 1), stats.norm(1, 0.1)],
)
result = nl.solve(problem, nl.Meshfree(spacing=1 / 48), nl.SparseGrid(level=3), outputs={"peak": lambda x, u: u.max()})
result.write("ellipse.vtu")
result.report()  # In the local limit the peak is xi[1] / (10 xi[0]), of mean log(2) / 10.
