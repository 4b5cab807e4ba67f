"""A well pumps from a confined aquifer of uncertain transmissivity. How far does the head fall, and how soon?"""

import numpy as np

import nlframe as nl

SPACING = 25.0  # m
RATE = 1000.0  # m³ a day
DISTANCES = np.array([100.0, 200.0, 400.0])
aquifer = nl.Ball([0, 0], 1000)
covariance = nl.GaussianCovariance(variance=0.25, length=2000.0)
transmissivity = nl.KarhunenLoeve(aquifer, covariance, mean=np.log(200), log=True, energy=0.95)  # m² a day


def drawdowns(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """At observation wells to the east."""
    on_axis = x[:, 1] == 0
    return -np.interp(DISTANCES, x[on_axis, 0], u[on_axis])


problem = nl.Problem(
    aquifer,
    nl.ConstantKernel(2.8 * SPACING),
    transmissivity,
    source=nl.PointSource([0, 0], -RATE),
    boundary=nl.Dirichlet(0.0, on="surface"),
    capacity=1e-3,  # The storativity.
    initial=0.0,
)
outputs = {"drawdown": drawdowns}
result = nl.solve(problem, nl.Meshfree(SPACING), nl.SparseGrid(2), times=[0.2, 1, 10], time_tol=1e-3, outputs=outputs)
print("Drawdown in m, by day and by well:", result.outputs["drawdown"].mean.round(2), sep="\n")
result.plot("aquifer.png")
