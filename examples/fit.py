"""Fit a material to measurements: which conductivity field explains 25 noisy thermometers on a heated plate?"""

import numpy as np
from scipy.optimize import least_squares

import nlframe as nl

NOISE = 1e-4

plate = nl.Box([0, 0], [1, 1])
field = nl.KarhunenLoeve(plate, nl.GaussianCovariance(variance=0.25, length=0.6), log=True, modes=6)
problem = nl.Problem(plate, nl.ConstantKernel(2.8 / 32), field, source=1.0, boundary=nl.Dirichlet(0.0, on="surface"))
thermometers = np.mgrid[1:6, 1:6].reshape(2, -1).T / 6
random = np.random.default_rng(0)
truth = random.normal(size=field.modes)

with nl.assemble(problem, nl.Meshfree(1 / 32)) as system:

    def predicted(xi: np.ndarray) -> np.ndarray:
        result = system.solve(xi)
        return result.interpolate(result.mean, thermometers)

    def misfits(xi: np.ndarray) -> np.ndarray:
        """Each in units of its own std. The last ones say that the modes are standard normal beforehand."""
        return np.concatenate([(predicted(xi) - measured) / NOISE, xi])

    measured = predicted(truth) + random.normal(0, NOISE, len(thermometers))  # Your data go here.
    fit = least_squares(misfits, np.zeros(field.modes))

uncertainty = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
for mode, (true, found, std) in enumerate(zip(truth, fit.x, uncertainty), 1):
    print(f"mode {mode}: {found:6.3f} ± {std:.3f}, true {true:6.3f}")
