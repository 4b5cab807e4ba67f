"""How many ranks share each solve, and whether the job fits in memory at all."""

import math
from typing import Any

from nlframe import checks
from nlframe.discretization.bonds import MOST_BONDS
from nlframe.discretization.patch import Size
from nlframe.errors import InputError
from nlframe.solvers import petsc_options
from nlframe.study.job import Job

# Peak bytes, measured on jobs of a million unknowns.
_PER_BOND = 24
_PER_BOND_FOR_MULTIGRID = 36
_PER_OUTWARD_BOND = 50
_PER_UNKNOWN = 350
_PER_POINT = 50
_MESSAGE_COST = 4000  # Each doubling of a group costs a rank as much time as this many more unknowns.


def _bytes_per_rank(size: Size, ranks: int, fields: float) -> float:
    per_bond = _PER_BOND + _PER_BOND_FOR_MULTIGRID * (not size.box) + _PER_OUTWARD_BOND * size.outward
    per_unknown = size.neighbours * per_bond + _PER_UNKNOWN + 8 * fields
    return (max(size.unknowns, 1) * per_unknown + _PER_POINT * size.points) / ranks


def check_memory(size: Size | None, ranks: int, fields: float, available: float) -> None:
    """Refuse a solve over this many ranks, which keeps this many fields, if it cannot fit."""
    needed = 0.0 if size is None else _bytes_per_rank(size, ranks, fields)
    if size is not None and not needed <= available:
        kept = f" and {fields:.3g} stored fields (for the surrogate or the times)" if fields > 100 else ""
        raise InputError(
            f"This job has about {size.unknowns:.3g} unknowns with {size.neighbours:.3g} neighbours each{kept}. On "
            f"{ranks} rank(s) per solve that needs about {needed / 1e9:.3g} GB of memory per rank, and the limit is "
            f"{available / 1e9:.3g} GB. Check the spacing and the horizon, or use more ranks per solve. To override "
            "the limit, pass solve(..., memory_limit=bytes per rank)."
        )


def _fields(job: Job, groups: int) -> float:
    if job.plan is None:
        return job.times
    nodes, columns = job.plan.tallies.shape
    return job.times * (4 * columns + (nodes / groups + nodes if job.surrogate else 0))


def choose_ranks_per_solve(job: Job, size: Size | None, ranks: int, requested: Any, available: float) -> int:
    """The user's choice, checked, or the divisor of `ranks` that fits in memory and promises the shortest run."""
    choices = [count for count in range(1, ranks + 1) if ranks % count == 0]
    if requested is not None:
        if checks.whole("ranks_per_solve", requested, 1) not in choices:
            raise InputError(
                f"ranks_per_solve={requested} does not divide the {ranks} ranks. Use {checks.listing(choices)}."
            )
        choices = [int(requested)]
    if petsc_options.petsc() is None:
        if choices[0] > 1:
            raise InputError(
                f"Ranks can share a solve only on PETSc, but {petsc_options.absence()}. Use ranks_per_solve=1."
            )
        choices = [1]
    elif not job.gather:
        choices = [count for count in choices if count > 1] or choices
    chosen = choices[0]
    if size is not None:
        nodes = 100 * ranks if job.plan is None else len(job.plan.weights)

        def fits(count: int) -> bool:
            needed = _bytes_per_rank(size, count, _fields(job, ranks // count))
            return needed <= 0.5 * available and size.unknowns * size.neighbours / count < 0.8 * MOST_BONDS

        def duration(count: int) -> float:
            rounds = math.ceil(nodes / (ranks // count)) + 2
            return rounds * (size.unknowns / count * (1.15 if count > 1 else 1) + _MESSAGE_COST * math.log2(count))

        chosen = min(filter(fits, choices), key=duration, default=choices[-1])
    check_memory(size, chosen, _fields(job, ranks // chosen), available)
    return chosen
