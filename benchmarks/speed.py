"""nlframe against the plain loop, on one rank."""

import time
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

import nlframe as nl
from benchmarks import cases
from benchmarks.plain import SOLVERS, PlainLoop, check_agreement, timed
from nlframe.discretization import one_sided
from nlframe.discretization.weights import OptimisedRule
from nlframe.fitting import exponents
from nlframe.parallel.communicator import Communicator
from nlframe.problem.problem import model_of
from nlframe.solvers.petsc_options import petsc
from nlframe.solvers.setup import node_solver
from scripts.doctables import IMAGES, markdown

# Name: the study, the plain loop's solver.
STUDIES: dict[str, tuple[Callable[[], cases.Study], str]] = {
    "Square": (cases.square, "GAMG"),
    "Disk, surface data": (cases.disk, "GAMG"),
    "Scattered cloud": (cases.cloud, "GAMG"),
    "Lognormal, 20 modes": (cases.lognormal, "GAMG"),
    "3-D box": (cases.brick, "GAMG"),
    "3-D ball, surface data": (cases.ball, "GAMG"),
    "Small 1-D": (cases.line, "SciPy direct"),
}
SUBSET = 6


def warm_up() -> None:
    """Load the compiled loops and the libraries, which either side pays for once per process."""
    small = cases.disk(12, nl.SparseGrid(1))
    for study in (small, cases.disk(72, nl.SparseGrid(1)), cases.square(64, nl.SparseGrid(1))):
        nl.solve(*study)
    for solver in available_solvers():
        PlainLoop(small).moments(solver)


def available_solvers() -> list[str]:
    return [name for name in SOLVERS if name != "hypre" or petsc().Sys.hasExternalPackage("hypre")]


def floor(study: cases.Study, xi: np.ndarray) -> float:
    """Seconds for one refill and one product with the matrix."""
    patch = study[1].discretize(study[0], Communicator())
    with node_solver(model_of(study[0]), patch, 1e-8, {}, None) as solver:
        x = np.ones(patch.rows)
        return float(np.median([timed(lambda: (solver.fill(xi), solver.matrix.multiply(x)))[0] for _ in range(21)]))


def compare(name: str) -> tuple[list[str], list[str], dict[str, float]]:
    """A row of each table, and the seconds per node by solver."""
    build, plain_solver = STUDIES[name]
    before = timed(lambda: nl.solve(*build()))[0]
    setup, loop = timed(lambda: PlainLoop(build()))
    plain, moments = timed(lambda: loop.moments(plain_solver))
    after, result = timed(lambda: nl.solve(*build()))
    for ours, theirs in zip((result.mean, result.std), moments):
        check_agreement(name, ours[result.interior], theirs)
    count, ours = len(loop.nodes), (before + after) / 2
    per_node = {"nlframe": ours / count, plain_solver: (setup + plain) / count}
    subset = SUBSET // 2 if name.startswith("3-D") else SUBSET
    nodes = loop.nodes[:: count // subset][:subset]
    reference = np.array(list(loop.solutions(plain_solver, nodes)))
    for solver in available_solvers():
        if solver not in per_node and not (solver == "SciPy direct" and name.startswith("3-D")):
            seconds, solutions = timed(lambda solver=solver: np.array(list(loop.solutions(solver, nodes))))
            check_agreement(f"{name}, {solver}", solutions, reference)
            per_node[solver] = seconds / subset + setup / count
    lowest, ratio, facts = floor(build(), loop.nodes[0]), (setup + plain) / ours, result.statistics
    fastest = min((solver for solver in per_node if solver != "nlframe"), key=per_node.get)
    main = [name, f"{facts['unknowns']:,} × {count}", f"{facts['solver']}, {facts['iterations'] / count:.1f}"]
    main += [
        f"{ours:.2f}",
        f"{setup + plain:.2f}",
        f"**{ratio:.1f}**",
        f"{per_node[fastest] / per_node['nlframe']:.1f} ({fastest})",
    ]
    others = [
        f"{1e3 * per_node[s]:.3g}"
        if per_node.get(s, 9) < 1
        else f"{1e3 * per_node[s]:,.0f}"
        if s in per_node
        else "not run"
        for s in ("nlframe", *SOLVERS)
    ]
    return main, [name, f"{1e3 * lowest:.2g}", *others, f"{ours / count / lowest:.1f}"], per_node


def studies() -> dict[str, str]:
    mains, others, times = zip(*map(compare, STUDIES))
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axis = figure.subplots()
    for k, solver in enumerate(SOLVERS):
        ratios = [row.get(solver, np.nan) / row["nlframe"] for row in times]
        axis.bar(np.arange(len(times)) + 0.16 * (k - 2), ratios, 0.16, label=solver)
    axis.axhline(1, color="k", linewidth=1)
    axis.set(
        yscale="log",
        ylabel="time of the plain loop / nlframe's",
        xticks=range(len(times)),
        xticklabels=[name.replace(", ", ",\n") for name in STUDIES],
    )
    axis.tick_params(axis="x", labelsize=9)
    figure.legend(ncols=5, loc="outside upper center")
    figure.savefig(IMAGES / "performance.png", dpi=90)
    return {
        "studies": markdown(
            [
                "Study",
                "Unknowns × nodes",
                "Solver, iterations",
                "nlframe, s",
                "Plain loop, s",
                "Ratio",
                "To the fastest",
            ],
            mains,
        ),
        "solvers": markdown(["ms per node", "Floor", "nlframe", *SOLVERS, "nlframe / floor"], others),
    }


def realisations() -> dict[str, str]:
    """A study's nodes one at a time through `system.solve`, against the study."""
    rows = []
    for name in ("Square", "Disk, surface data", "Small 1-D"):
        problem, discretization, sampler = STUDIES[name][0]()
        study = nl.solve(problem, discretization, sampler)
        order = np.random.default_rng(0).permutation(len(study.nodes))
        with nl.assemble(problem, discretization) as system:
            started = time.perf_counter()
            mean = sum(study.weights[k] * system.solve(study.nodes[k]).mean for k in order)
            seconds = time.perf_counter() - started
        check_agreement(name, mean, study.mean)
        of_study = study.statistics["seconds"]["solves"]
        per_node = [f"{1e3 * total / len(order):.2f}" for total in (of_study, seconds)]
        rows.append([name, *per_node, f"**{seconds / of_study:.2f}**"])
    return {"realisations": markdown(["ms per node", "In a study", "`system.solve`", "Ratio"], rows)}


def weights() -> dict[str, str]:
    """Batched weights against a least-squares solve per point, from the same neighbour lists."""
    cloud, horizon = nl.PointCloud(cases.jittered_disk(179)), 2.8 / 179
    points, volumes, gamma = cloud.points, cloud.cell_volumes, nl.ConstantKernel(horizon).in_dimension(2)
    rows = np.flatnonzero(cases.DISK.contains(points))
    offsets, neighbours = one_sided.find_neighbours(cloud.tree, rows, horizon)
    powers = exponents(2, 3)
    moments = np.array([gamma.unit_moment(power) for power in powers])

    def one(row: int, near: np.ndarray) -> np.ndarray:
        z, prior = (points[near] - points[row]) / horizon, 4 / np.pi * volumes[near] / horizon**2
        basis, roots = (z[:, 0] ** powers[:, :1]) * (z[:, 1] ** powers[:, 1:]), np.sqrt(prior)
        return 2 / horizon**2 * (prior + roots * np.linalg.lstsq(basis * roots, moments - basis @ prior, rcond=None)[0])

    ours, (found, _) = timed(
        lambda: one_sided.bond_weights(gamma, OptimisedRule(3), points, volumes, rows, offsets, neighbours)
    )
    theirs, expected = timed(lambda: np.concatenate(list(map(one, rows, np.split(neighbours, offsets[1:-1])))))
    check_agreement("weights", found, expected, 1e-9)
    row = [f"{len(rows):,}", f"{ours:.2f}", f"{theirs:.2f}", f"**{theirs / ours:.1f}**"]
    return {"weights": markdown(["Points", "nlframe, s", "Loop, s", "Ratio"], [row])}
