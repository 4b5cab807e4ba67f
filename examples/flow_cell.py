"""The standard flow cell: u = 1 on the left, 0 on the right, insulated above and below."""

import numpy as np

import nlframe as nl

SPACING = 1 / 64
CELL = nl.Box([0, 0], [1, 1])
WALLS = {"xmin": nl.Dirichlet(1.0, on="surface"), "xmax": nl.Dirichlet(0.0, on="surface"), "rest": nl.Flux(0.0)}


class Layers(nl.Diffusivity):
    """Conductivities 1 and 4, on either side of the middle of an axis."""

    def __init__(self, axis: int) -> None:
        self.axis = axis

    def local(self, x: np.ndarray, xi: np.ndarray) -> np.ndarray:
        return np.where(x[:, self.axis] < 0.5, 1.0, 4.0)


def run(material: nl.Diffusivity, sampler: nl.StochasticSampler | None = None) -> nl.Result:
    """In a unit cell under a unit drop, the flow through the left wall is the effective conductivity."""
    problem = nl.Problem(CELL, nl.ConstantKernel(2.8 * SPACING), material, boundary=WALLS)
    return nl.solve(problem, nl.Meshfree(SPACING, centered=True), sampler)


across, along = (run(Layers(axis)).flows["xmin"].mean for axis in (0, 1))
print(f"Layers across the flow: {across:.4f} (harmonic mean 1.6). Along it: {along:.4f} (arithmetic mean 2.5).")

# In two dimensions the median of the effective conductivity is the field's geometric mean, here 1.
field = nl.KarhunenLoeve(CELL, nl.GaussianCovariance(variance=1.0, length=0.3), energy=0.95, log=True)
result = run(field, nl.QuasiMonteCarlo(256))
result.plot("flow_cell.png")
result.report()
print("Effective conductivity, 5 %, 50 % and 95 %:", result.flows["xmin"].quantile([0.05, 0.5, 0.95]))
