"""A kernel of your own, verified with a manufactured solution."""

import numpy as np

import nlframe as nl


class TemperedKernel(nl.Kernel):
    """A singular kernel with an exponential tail."""

    singularity = 1.0

    def profile(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-2 * r) / r


def exact(x: np.ndarray) -> np.ndarray:
    return np.sin(3 * x[:, 0]) * np.cos(2 * x[:, 1])


kernel = TemperedKernel(horizon=0.25)
problem = nl.Problem(nl.Box([0, 0], [1, 1]), kernel, source=nl.manufactured_source(kernel, exact), boundary=exact)

spacings = [1 / 16, 1 / 32, 1 / 64]
errors = []
for spacing in spacings:
    result = nl.solve(problem, nl.Meshfree(spacing))
    errors.append(np.sqrt((result.mean - exact(result.points)) ** 2 @ result.volumes))
table = nl.convergence_table(spacings, errors)
print(table)
