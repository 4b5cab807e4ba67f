"""How likely is a heated plate to pass its temperature limit, where, and which input is to blame?"""

from scipy import stats

import nlframe as nl

LIMIT = 0.085

plate = nl.Box([0, 0], [1, 1])
conductivity = nl.KarhunenLoeve.lognormal(plate, nl.GaussianCovariance(length=0.6), mean=1.0, std=0.25, modes=6)
problem = nl.Problem(
    plate,
    nl.ConstantKernel(horizon=2.8 / 48),
    conductivity,
    source=lambda x, xi: xi[0],
    boundary=nl.Dirichlet(0.0, on="surface"),
    variables=[stats.uniform(0.8, 0.4)],
)
result = nl.solve(
    problem,
    nl.Meshfree(spacing=1 / 48),
    nl.AdaptiveSparseGrid(tol=1e-3),
    outputs={"peak": lambda x, u: u.max()},
    surrogate=True,
)

peak = result.outputs["peak"]
answers = {f"P(u > {LIMIT})": result.exceedance(LIMIT), "95 % quantile": result.quantile(0.95)}
result.write("exceedance.vtu", answers)
result.plot("exceedance.png", answers | {"the load's share of the variance": result.sobol[0]})
conductivity.plot("modes.png")
result.report()
print(f"The peak passes {LIMIT} with probability {peak.exceedance(LIMIT):.3f}; the load explains {peak.sobol[0]:.0%}.")
