"""Solves against error for each sampler, on a smooth and on a rough lognormal field."""

import warnings

import numpy as np
from matplotlib.figure import Figure

import nlframe as nl
from scripts.doctables import IMAGES, markdown

SQUARE = nl.Box([0, 0], [1, 1])
SCHEME = nl.Meshfree(1 / 16)
TARGET = 1e-3


def _problem(covariance: object, modes: int) -> nl.Problem:
    field = nl.KarhunenLoeve(SQUARE, covariance, modes=modes, log=True)
    return nl.Problem(SQUARE, nl.ConstantKernel(2.8 / 16), field, source=1.0, boundary=nl.Dirichlet(0.0, on="surface"))


def _study(
    name: str, problem: nl.Problem, reference: nl.StochasticSampler, samplers: dict, axis: object
) -> list[list[str]]:
    best = nl.solve(problem, SCHEME, reference)
    norm = np.sqrt(best.variance @ best.volumes)

    def error(result: nl.Result) -> float:
        return np.sqrt((result.std - best.std) ** 2 @ best.volumes) / norm

    rows = []
    for label, runs in samplers.items():
        points = []
        for sampler in runs:
            results = [nl.solve(problem, SCHEME, one) for one in (sampler if isinstance(sampler, list) else [sampler])]
            points.append((len(results[0].nodes), np.sqrt(np.mean([error(result) ** 2 for result in results]))))
        solves, errors = np.transpose(points)
        axis.loglog(solves, errors, "o-", label=label)
        reached = next((f"{n:,.0f}" for n, e in points if e <= TARGET), "not reached")
        if label == "Monte Carlo":
            reached = f"about {float(f'{np.mean(solves * errors**2) / TARGET**2:.2g}'):,.0f}"
        rows.append([name, label, "; ".join(f"{n:,.0f}: {e:.1e}" for n, e in points), reached])
    axis.set(title=name, xlabel="solves", ylabel="relative error of the std")
    axis.tick_params(which="minor", labelbottom=False)  # Over a short range their labels would overlap.
    return rows


def _sampling(sizes: tuple[int, ...]) -> dict:
    return {
        label: [[kind(size, seed) for seed in range(1, 5)] for size in sizes]
        for label, kind in (("Quasi-Monte Carlo", nl.QuasiMonteCarlo), ("Monte Carlo", nl.MonteCarlo))
    }


def samplers() -> dict[str, str]:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    smooth = {
        "Adaptive": [nl.AdaptiveSparseGrid(tol) for tol in (3e-2, 1e-2, 3e-3, 1e-3)],
        "Isotropic": [nl.SparseGrid(n) for n in (1, 2, 3)],
    }
    rough = {
        "Adaptive": [nl.AdaptiveSparseGrid(1e-3, n) for n in (300, 1024, 4096)],
        "Isotropic": [nl.SparseGrid(n) for n in (1, 2)],
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nl.NlframeWarning)  # Some runs are meant to end early, or to be too coarse.
        rows = _study(
            "Smooth",
            _problem(nl.GaussianCovariance(0.25, 0.6), 20),
            nl.SparseGrid(4),
            smooth | _sampling((256, 1024, 4096)),
            left,
        )
        rows += _study(
            "Rough",
            _problem(nl.ExponentialCovariance(1.0, 0.1), 60),
            nl.QuasiMonteCarlo(2**16, 9),
            rough | _sampling((256, 1024, 4096)),
            right,
        )
    figure.legend(*left.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(IMAGES / "samplers.png", dpi=90)
    return {"samplers": markdown(["Field", "Sampler", "Solves: error of the std", f"Solves for {TARGET:g}"], rows)}
