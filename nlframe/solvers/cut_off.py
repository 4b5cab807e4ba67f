"""Reporting the parts of a steady problem that cracks or pores cut off. Everything here is collective."""

import numpy as np

from nlframe import checks
from nlframe.arrays import FloatArray, Mask
from nlframe.discretization.patch import Patch
from nlframe.errors import InputError
from nlframe.solvers.loads import Loads
from nlframe.solvers.operator import Operator

# Of the gross flow. Cracks that meet can shut in a cell or two, whose load is an error of the spacing.
_MOST_LOST, _NEGLIGIBLE = 1e-2, 1e-6


def _pores(operator: Operator) -> Mask:
    diffusivities = operator.diffusivities
    return operator.row_sums == 0 if diffusivities is None else diffusivities[: operator.rows] == 0


def _first(patch: Patch, rows: Mask) -> str:
    """The place of one of these rows, the same on any ranks."""

    def least(x: FloatArray) -> FloatArray:
        return x[np.lexsort(x.T[::-1])[:1]]

    return checks.place(least(np.concatenate(patch.comm.allgather(least(patch.points[: patch.rows][rows]))))[0])


def count(operator: Operator, rows: Mask, floating: bool, findings: dict[str, str]) -> dict[str, int]:
    """How many of the `rows` are pores, and how many are not. Those others are added to the `findings`."""
    patch = operator.patch
    is_island = rows & ~_pores(operator)
    pores, islands = map(int, patch.comm.sum(np.array([np.sum(rows & ~is_island), np.sum(is_island)])))
    if islands:
        findings["cut off"] = (
            f"Cracks or pores cut off {checks.counted(islands, 'point')}, such as {_first(patch, is_island)}, from "
            f"{'the rest of the body' if floating else 'all Dirichlet data'}, so u is not determined there. Those "
            "points show 0, and do not count as interior. The rest is not affected."
        )
    return {"pores": pores, "cut_off": islands}


def check_loads(operator: Operator, loads: Loads, xi: FloatArray, gross: float, findings: dict[str, str]) -> None:
    """Refuse a load that has nowhere to go. One that is small against the `gross` flow, or in pores, is only noted."""
    assert loads.unfed is not None
    patch = operator.patch
    sizes = abs(loads.made(xi, 0.0)) + abs(patch.closure.supply.matrix @ loads.flux(xi, 0.0)[1])
    lost = patch.measures.scales * sizes * loads.unfed
    on_islands = lost * ~_pores(operator)
    lost_on_islands, lost_in_all = patch.comm.sum(np.array([on_islands.sum(), lost.sum()]))
    if lost_on_islands > _MOST_LOST * gross:
        raise InputError(
            f"A part that cracks or pores cut off, at {_first(patch, on_islands > 0)}, has a source or a flux but no "
            "Dirichlet data, so it has no steady state, or none of a definite level. Give it a Dirichlet condition, a "
            "crack of finite resistance or a small coefficient in place of 0; take its load away; or solve in time."
        )
    if lost_in_all > _NEGLIGIBLE * gross and "lost" not in findings:
        findings["lost"] = (
            f"Some of the source or the flux falls on pores or on parts that are cut off, as at "
            f"{_first(patch, lost > 0)}, and is left out. Give it as 0 there."
        )


def note_shown(patch: Patch, loose: Mask, findings: dict[str, str]) -> None:
    """Take note if rows are `loose` that the result counts as interior."""
    is_shown = loose & patch.measures.interior
    if patch.comm.any(is_shown.any()) and "loose" not in findings:
        findings["loose"] = (
            f"For some values of xi, points such as {_first(patch, is_shown)} conduct nothing or are cut off, so u is "
            "not determined there. It is then taken as 0, in the statistics and the outputs too."
        )
