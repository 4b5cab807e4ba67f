"""What a checkpoint knows of the study that wrote it, so that it can refuse another.

Functions cannot be compared, so their effects are: the matrix, the load and the boundary data at a few nodes.
"""

import functools
import types
from typing import Any

import numpy as np

from nlframe.arrays import Array, noise, read_only
from nlframe.errors import InputError
from nlframe.solvers.node_solver import NodeSolver
from nlframe.study.agreement import checksum, differ, typical_node
from nlframe.study.corrections import refusal
from nlframe.study.job import Job
from nlframe.study.output_reader import OutputReader


def probe_nodes(job: Job) -> list[list[float]]:
    """Values of xi at which to compare: for a plan, the nodes that reach farthest, and a blend that has no symmetry."""
    if job.plan is None:
        return [typical_node(job, stream).tolist() for stream in range(3)]
    nodes = job.plan.nodes
    if len(nodes) == 1:
        return nodes.tolist()
    scaled = (nodes - nodes.mean(axis=0)) / np.maximum(np.ptp(nodes, axis=0), 1e-300)
    directions = [np.eye(nodes.shape[1])[0], noise(np.arange(nodes.shape[1]), 4)]
    extremes = sorted({int(pick(scaled @ direction)) for direction in directions for pick in (np.argmin, np.argmax)})
    shares = (noise(np.arange(len(nodes)), 5) + 1) ** 8
    return [*nodes[extremes].tolist(), (shares @ nodes / shares.sum()).tolist()]


def _constants(function: Any) -> list[float]:
    """The numbers written in a function's own text."""
    code = getattr(function, "__code__", None)
    return (
        [float(c) for c in code.co_consts if isinstance(c, float) and np.isfinite(c)]
        if isinstance(code, types.CodeType)
        else []
    )


def identify(job: Job, solver: NodeSolver, reader: OutputReader, probes: list[list[float]]) -> dict[str, Any]:
    """A description in plain JSON: `exact` entries must be equal, `close` ones are checksums. Collective."""
    patch, plan, schedule = solver.patch, job.plan, job.schedule
    comm, keys = patch.comm, patch.keys[patch.own]
    exact = {
        "number of unknowns": patch.unknowns,
        "number of variables": len(job.problem.variables),
        "rtol": job.rtol,
        "times": schedule and [schedule.times.tolist(), schedule.step, schedule.tolerance],
        "switch_times": schedule and schedule.searched and schedule.switches.tolist(),
        "outputs": list(job.outputs),
        "names of the conditions": job.problem._conditions.names,
        "choice of surrogate or adaptive sampler": job.keeps_solutions,
        "sampler": "adaptive" if plan is None else "draws" if plan.estimate == "draws" else list(plan.tallies.shape),
    }
    summed = functools.partial(checksum, comm=comm)
    close: dict[str, Any] = {f"points/{k}": summed(x, keys) for k, x in enumerate(patch.points[patch.own].T)}
    first, second = typical_node(job), typical_node(job, 1)
    close |= {"variables/location": checksum(first), "variables/scale": checksum(first - second)}
    if plan is not None and plan.estimate == "draws":  # More draws only add to these.
        close["sampler/draws"] = checksum(plan.nodes[1] - plan.nodes[0])
    elif plan is not None:
        close |= {"sampler/nodes": checksum(plan.nodes - first), "sampler/weights": checksum(plan.tallies)}
    for number, probe in enumerate(probes if len(probes[0]) == len(job.problem.variables) else []):
        try:
            with comm.guard():
                effects = _effects(job, solver, read_only(np.array(probe, dtype=float)))
                close |= {f"{name}/{number}": summed(values, keys[: len(values)]) for name, values in effects.items()}
        except Exception:  # The solve itself will meet this error, if the probe is a node.
            continue
    if job.outputs:
        for (name, function), values in zip(job.outputs.items(), reader.trial(0.6 + 0.4 * noise(keys, 6), first)):
            close[f"outputs/{name}"] = values and checksum(values)
            close[f"outputs/{name}/text"] = checksum(sorted(_constants(function)))
    return {"probes": probes, "exact": exact, "close": close}


def _effects(job: Job, solver: NodeSolver, xi: Array) -> dict[str, Array]:
    operator, patch = solver.operator, solver.patch
    solver.fill(xi)
    times = [0.0]
    if job.schedule is not None and any(function.timed for function in job.problem._functions()):
        times = np.linspace(0, job.schedule.times[-1], 97).tolist()
    shares = (1.5 + noise(np.arange(len(times)), 7)).tolist()
    source, boundary = np.zeros(patch.rows), np.zeros(patch.rows)
    for share, t in zip(shares, times):
        first, *others = operator.load_parts(xi, t)
        source += share * first
        boundary += share * sum(others)
    return {
        "coefficient, kernel or discretization": solver.linear.engine.multiply(noise(patch.keys[: patch.rows], 8)),
        "source": source,
        "boundary data": boundary,
        "initial value": solver.initial(xi),
    }


def check_same_study(stored: dict[str, Any], current: dict[str, Any], folder: object, correction: str | None) -> None:
    """Refuse a checkpoint of another study, or of this one by a method that has since had this `correction`."""
    changed = [name for name, value in stored["exact"].items() if current["exact"].get(name) != value]
    changed += [
        name.split("/")[0] for name, value in stored["close"].items() if differ(value, current["close"].get(name))
    ]
    if changed and correction is not None:
        raise refusal(folder, f"{correction}. It differs from this study in the {changed[0]}")
    if changed:
        raise InputError(
            f"The checkpoint in {folder} belongs to a different study: it differs in the {changed[0]}. It was left "
            "untouched. Restore the script to resume it, or give another folder."
        )
