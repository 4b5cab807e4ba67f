"""Run every study, or those named on the command line, and write the tables and plots of docs/verification.md."""

import sys
import time
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from threadpoolctl import threadpool_limits

import nlframe as nl
from examples.paper import beyond, galerkin, studies, walls
from examples.paper.cases import CASES, Array, Case
from scripts.doctables import IMAGES, fill, markdown

ROOT = MPI.COMM_WORLD.rank == 0


def _save(figure: Figure, name: str) -> None:
    if ROOT:
        figure.savefig(IMAGES / f"{name}.png", dpi=80)


def _pair(axis: Any, x: Array, errors: Array, label: str, colour: str) -> None:
    axis.loglog(x, errors[:, 0], "o-", color=colour, label=f"{label}, mean")
    axis.loglog(x, errors[:, 1], "s--", color=colour, label=f"{label}, std")


def _both(errors: Array) -> str:
    return f"{errors[0]:.1e} / {errors[1]:.1e}"


def case_table(case: Case) -> str:
    """Both studies of a case, for each of its distributions."""
    h = 1 / np.array(case.divisions)
    spatial = {name: studies.spatial(case, law) for name, law in case.laws.items()}
    stochastic = {name: studies.stochastic(case, law) for name, law in case.laws.items()}
    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for number, name in enumerate(case.laws):
        _pair(left, h, spatial[name], name, f"C{number}")
        for shift, (sampler, rows) in enumerate(stochastic[name].items()):
            _pair(right, rows[:, 0], rows[:, 1:], sampler if case.monte_carlo else name, f"C{number + 3 * shift}")
    slope = 1.5 * max((errors[:, 0] / h**case.order)[:2].max() for errors in spatial.values()) * h**case.order
    left.loglog(h, slope, "k:", label=f"order {case.order}")
    left.set(xlabel="h", ylabel="L2 error", title=f"{case.title}: in space")
    right.set(xlabel="solves", title=f"in the variables, h = 1/{case.fixed}")
    left.set_xticks(h, [f"1/{n}" for n in case.divisions])
    left.set_xticks([], minor=True)
    left.legend(fontsize=8, ncols=2)
    right.legend(fontsize=8)
    _save(figure, case.name)
    rows = [[f"h = 1/{n}", *(_both(errors[k]) for errors in spatial.values())] for k, n in enumerate(case.divisions)]
    if case.order == 2:
        rows.append(
            ["**last order**", *("**{:.2f} / {:.2f}**".format(*np.log2(e[-2] / e[-1])) for e in spatial.values())]
        )
    else:
        rows.append(
            ["**largest error / h**", *(f"**{_both((e / h[:, None]).max(axis=0))}**" for e in spatial.values())]
        )
    for sampler, first in next(iter(stochastic.values())).items():
        for k in range(len(first)):
            cells = [f"{_both(runs[sampler][k, 1:])} ({runs[sampler][k, 0]:.0f})" for runs in stochastic.values()]
            rows.append([f"level {case.levels[k]}" if sampler == "sparse grid" else sampler, *cells])
    return markdown(["mean / std (solves)", *case.laws], rows)


def degree_table() -> str:
    rows = []
    for name, divisions in (("consistency-1", 40), ("consistency-2", 32)):
        errors = beyond.degree_errors(name, divisions, (3, 5, 7))
        rows.append(
            [f"{CASES[name].title}, h = 1/{divisions}", *(f"{e:.1e}" for e in errors), f"{errors[0] / errors[2]:.1e}"]
        )
    return markdown(["Error of the mean", "degree 3", "degree 5", "degree 7", "gain"], rows)


def midpoint_table() -> str:
    divisions = np.array([8, 16, 32, 64, 128])
    errors = beyond.midpoint_errors(divisions)
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axis = figure.subplots()
    for name, values in errors.items():
        axis.loglog(1 / divisions, values, "o-", label=name)
    axis.set(xlabel="h, with a horizon of 3.8 h", ylabel="L2 error of the mean", title="Distance to the local limit")
    axis.legend()
    _save(figure, "midpoint")
    return str(nl.convergence_table(1 / divisions, errors))


def fixed_horizon_table() -> str:
    divisions, kernel = (16, 32, 64, 128), nl.ConstantKernel(0.25)
    schemes = {
        "": {},
        ", `centered`": {"centered": True},
        ", and `partial_volumes`": {"centered": True, "partial_volumes": True},
    }
    rows = [
        [f"{dim}-D{name}", *(f"{abs(beyond.centre_value(kernel, dim, n, **settings) - value):.1e}" for n in divisions)]
        for dim, value in beyond.LIMITS.items()
        for name, settings in schemes.items()
    ]
    return markdown(["Error of u(0)", *(f"h = 1/{n}" for n in divisions)], rows)


def fractional_table() -> str:
    rows = []
    for dim, divisions in {1: (128, 256, 512), 2: (32, 64, 128), 3: (12, 24, 48)}.items():
        for order in (0.25, 0.5, 0.75):
            runs = [beyond.on_the_ball(dim, order, n) for n in divisions]
            centres = ", ".join(f"{abs(result.mean.max() / exact.max() - 1):.1e}" for result, exact in runs)
            norms = ", ".join(f"{((result.mean - exact) ** 2 @ result.volumes) ** 0.5:.1e}" for result, exact in runs)
            rows.append([f"{dim}-D, {order}", ", ".join(map(str, divisions)), centres, norms])
    return markdown(["Order", "1/h", "Relative error at the centre", "L2 error"], rows)


def singular_table() -> str:
    rows = []
    for dim, divisions in ((1, (32, 128, 512)), (2, (16, 32, 64))):
        for name, (kernel, exponent) in beyond.singular_kernels(dim).items():
            value = galerkin.extrapolated_centre_value(dim, exponent, 0.25, {1: 1024, 2: 64}[dim])
            waves = ", ".join(f"{beyond.wave_error(kernel, exponent, dim, n):.1e}" for n in divisions)
            centres = ", ".join(f"{abs(beyond.centre_value(kernel, dim, n) - value):.1e}" for n in divisions)
            rows.append([f"{dim}-D, {name}", ", ".join(map(str, divisions)), waves, f"{value:.4f}", centres])
    return markdown(["Kernel", "1/h", "L2 error of the wave", "u(0) by elements", "error of u(0)"], rows)


def solves_table() -> str:
    rows = [
        [
            level,
            solves,
            f"{mean:.1e}",
            f"{float(f'{for_mean:.2g}'):,.0f}",
            f"{std:.1e}",
            f"{float(f'{for_std:.2g}'):,.0f}",
        ]
        for level, (solves, mean, std, for_mean, for_std) in enumerate(beyond.solves_for_equal_error(), 1)
    ]
    return markdown(
        ["Level", "Solves", "Error of the mean", "Draws for the same", "Error of the std", "Draws for the same"], rows
    )


def walls_table() -> str:
    rows = []
    for name, case in walls.CASES.items():
        errors, flow_errors = case.errors()
        orders = [
            f"{np.log(e[-3] / e[-1]) / np.log(case.divisions[-1] / case.divisions[-3]):.2f}"
            if e[-1] > 1e-7
            else "exact"
            for e in (errors, flow_errors)
        ]
        figures = [", ".join(f"{error:.1e}" for error in e) for e in (errors, flow_errors)]
        rows.append([name, ", ".join(map(str, case.divisions)), figures[0], orders[0], figures[1], orders[1]])
    return markdown(["Case", "1/h", "L2 error", "order", "Largest error of a flow", "order"], rows)


def main() -> None:
    tables = {name: lambda case=case: case_table(case) for name, case in CASES.items()} | {
        "degree": degree_table,
        "midpoint": midpoint_table,
        "fixed-horizon": fixed_horizon_table,
        "singular": singular_table,
        "fractional": fractional_table,
        "solves": solves_table,
        "walls": walls_table,
    }
    for name in sys.argv[1:] or tables:
        started, table = time.perf_counter(), tables[name]()
        if ROOT:
            print(f"\n{name} ({time.perf_counter() - started:.0f} s)\n{table}", flush=True)
            fill("verification.md", {name: table})


with threadpool_limits(1):
    main()
