"""What the balance's readings at all nodes say of a study."""

import numpy as np

from nlframe import checks
from nlframe.arrays import TINIEST, FloatArray
from nlframe.errors import warn
from nlframe.solvers.balance import NET
from nlframe.solvers.node_solver import NodeSolver
from nlframe.study.assembly import Assembly
from nlframe.study.job import Job

_TOLERATED = 0.01


def uncorrected_flows(assembly: Assembly) -> list[str]:
    """A complaint if the horizon is too long for the flows to be split as in the classical equation."""
    names = assembly.solver.uncorrected_flows
    complaint = (
        f"With so long a horizon, the flows through {checks.listing(names)} are those of the bonds to the nearest "
        "part of the collar. Their sum is exact, but each can differ from the flow through its wall by a fraction "
        "of about the horizon over that wall's length. With fewer neighbours that is corrected."
    )
    return [complaint] if names else []


def missing_flows(readings: FloatArray) -> list[str]:
    """A complaint if some nodes have no readings (K, k, times)."""
    missing = int(np.isnan(readings[:, NET, 0]).sum())
    complaint = (
        f"The flows are NaN, since {missing:,} of the nodes come from a checkpoint of version 1, which holds none. "
        "The fields and the outputs are whole. For the flows, run the study with another checkpoint folder."
    )
    return [complaint] if missing else []


def imbalance_of(assembly: Assembly, readings: FloatArray) -> float:
    """The largest net over gross of the nodes that have readings, with a warning if it is large."""
    imbalances = readings[:, NET] / np.maximum(readings[:, NET:].max(axis=1), TINIEST)
    if np.isnan(imbalances).all():
        return float("nan")
    worst = float(np.nanmax(imbalances))
    if worst > _TOLERATED:
        node, time = np.argwhere(imbalances == worst)[0]
        schedule = assembly.job.schedule
        when = "" if schedule is None else f", t = {schedule.times[time]:g}"
        warn(
            f"The flows, the sources and the storage have an imbalance of {worst:.1%} (at node {node}{when}), so the "
            f"solution is wrong by about as much or more. {_remedy(assembly.job, assembly.solver)}"
        )
    return worst


def _remedy(job: Job, solver: NodeSolver) -> str:
    if solver.floating and job.schedule is None:
        return (
            "With a flux on the whole boundary the data must balance; the excess was spread evenly over the body. "
            "Balance them, or use a finer spacing if the source is not resolved."
        )
    causes = []
    if not job.model.material.local:
        causes.append("Heat is conserved only if bond(x, y) equals bond(y, x): make the coefficient symmetric.")
    if solver.one_sided:
        causes.append(
            "The weights of scattered points conserve only where the material and the solution are smooth: use a "
            "finer cloud, or a lattice with Meshfree(spacing=...)."
        )
    return " ".join(causes) or "Lower rtol, or the contrast of the coefficient."
