"""Multilevel against plain Monte Carlo on a rough lognormal field, and the cost of a draw against that of a solve."""

import time

import numpy as np

import nlframe as nl
from scripts.doctables import markdown

SQUARE = nl.Box([0, 0], [1, 1])
TOL = 3e-3
PLAIN_DRAWS = 200


def _problem(domain: nl.Domain, length: float, divisions: int) -> nl.Problem:
    field = nl.RandomField(domain, nl.ExponentialCovariance(1.0, length), log=True)
    kernel = nl.ConstantKernel(2.8 / divisions)
    return nl.Problem(domain, kernel, field, source=1.0, boundary=nl.Dirichlet(0.0, on="surface"))


def multilevel() -> dict[str, str]:
    rows = []
    scheme = nl.Meshfree(1 / 256)
    for length in (0.05, 0.1):
        problem = _problem(SQUARE, length, 256)
        plain = nl.solve(problem, scheme, nl.MonteCarlo(PLAIN_DRAWS, seed=1))
        needed = PLAIN_DRAWS * (plain.error.mean / TOL) ** 2
        plain_seconds = needed * plain.statistics["seconds"]["solves"] / PLAIN_DRAWS
        result = nl.solve(problem, scheme, nl.MultilevelMonteCarlo(TOL))
        seconds = sum(result.statistics["seconds"].values())
        draws = "; ".join(f"{level['draws']:,}" for level in result.statistics["levels"])
        times = [f"{seconds:.0f}", f"{needed:,.0f}", f"{plain_seconds:,.0f}", f"{plain_seconds / seconds:.1f}"]
        rows.append([f"{length:g}", draws, f"{result.error.mean:.2%}", *times])
    titles = ["Length", "Draws, from the finest level", "Error", "Seconds", "Plain draws", "Plain seconds", "Gain"]
    return {"multilevel": markdown(titles, rows)}


def draws() -> dict[str, str]:
    rows = []
    for domain, divisions in ((SQUARE, 1000), (nl.Box([0] * 3, [1] * 3), 100)):
        problem = _problem(domain, 0.05, divisions)
        with nl.assemble(problem, nl.Meshfree(1 / divisions)) as system:
            points = system.solve([0.0]).points
            solves = [system.solve([key]).statistics["seconds"]["solves"] for key in (0.1, 0.2, 0.3)]
        realise = problem.coefficient.prepare_local(points)
        seconds = []
        for key in np.arange(5.0):
            started = time.perf_counter()
            realise([key])
            seconds.append(time.perf_counter() - started)
        draw = np.median(seconds)
        solve = np.median(solves) - draw
        rows.append([f"{domain.dim}-D", f"{len(points):,}", f"{draw:.2f}", f"{solve:.2f}", f"{draw / solve:.2f}"])
    return {"draws": markdown(["Body", "Points", "A draw, s", "The rest of a solve, s", "Ratio"], rows)}
