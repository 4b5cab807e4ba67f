"""A well pumps from a confined aquifer that is known at 12 boreholes. Where may the head fall by more than a limit?"""

from pathlib import Path

import numpy as np

import nlframe as nl

SPACING, LIMIT = 25.0, 0.5  # m
RATE = 1000.0  # m³ a day

aquifer = nl.Ball([0, 0], 1000)
wells = nl.read_points(Path(__file__).with_name("wells.csv"))  # Invented figures, in m² a day.
prior = nl.RandomField(aquifer, nl.ExponentialCovariance(variance=1.0, length=300.0), mean=np.log(200), log=True)
transmissivity = prior.conditioned(wells, "transmissivity", noise=0.1)
problem = nl.Problem(
    aquifer,
    nl.ConstantKernel(2.8 * SPACING),
    transmissivity,
    source=nl.PointSource([0, 0], RATE),  # So u is the drawdown.
    boundary=nl.Dirichlet(0.0, on="surface"),
    capacity=1e-3,  # The storativity.
    initial=0.0,
)
outputs = {"drawdown": lambda u: u}
result = nl.solve(problem, nl.Meshfree(SPACING), nl.MonteCarlo(200), times=[1, 3], time_step=0.25, outputs=outputs)

chance = np.zeros(result.mean.shape)
chance[:, result.interior] = result.outputs["drawdown"].exceedance(LIMIT)
print("Hectares at a risk of over 5 %, after 1 and 3 days:", ((chance > 0.05) @ result.volumes / 1e4).round())
result.plot("aquifer.png", {f"P(drawdown > {LIMIT} m)": chance})
