"""From a Gmsh file to a picture: a heated bolt hole in a bracket of two materials, one of them random."""

from pathlib import Path

import nlframe as nl

part = nl.read_domain(Path(__file__).with_name("part.msh"))
ceramic = nl.KarhunenLoeve.lognormal(part, nl.MaternCovariance(length=0.6, nu=2.5), mean=10.0, std=2.5, modes=8)
problem = nl.Problem(
    part,
    nl.ConstantKernel(horizon=2.8 / 64),
    coefficient={"steel": 45.0, "ceramic": ceramic},
    boundary={"hole": nl.Flux(1000.0), "cooled": nl.Dirichlet(20.0, on="surface"), "rest": nl.Flux(0.0)},
)
result = nl.solve(problem, nl.Meshfree(spacing=1 / 64), nl.SparseGrid(level=2), outputs={"peak": lambda x, u: u.max()})
result.write("part.vtu", mesh=part)
result.plot("part.png")
result.report()
