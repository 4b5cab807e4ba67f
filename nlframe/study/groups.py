"""How many ranks share each solve, and whether the job fits in memory at all."""

import math
from dataclasses import replace

from nlframe import checks
from nlframe.arrays import TINIEST
from nlframe.discretization.bonds import MOST_BONDS
from nlframe.discretization.patch import Size
from nlframe.errors import InputError
from nlframe.parallel import resources
from nlframe.parallel.communicator import Communicator
from nlframe.solvers import petsc_options
from nlframe.solvers.setup import needs_entries
from nlframe.study.job import Job

# Peak bytes, measured on jobs of a million unknowns.
_PER_BOND = 24
_PER_BOND_FOR_MULTIGRID = 36
_PER_OUTWARD_BOND = 50
_PER_IRREGULAR_BOND = 30  # Of an operator with no matrix.
_PER_UNKNOWN = 300
_PER_UNKNOWN_FOR_MULTIGRID = 400  # On the nearest neighbours.
_PER_POINT = 50
_PER_COLLAR_POINT = 250
_MESSAGE_COST = 4000  # Each doubling of a group costs a rank as much time as this many more unknowns.
_SHARING_COST = 1.15  # A shared solve does this much more work in all.
_SETUP_NODES = 2  # The set-up costs about as much as this many nodes.
_UNKNOWN_NODES = 100  # For each rank, if the sampler cannot say.
_MEMORY_MARGIN, _INDEX_MARGIN = 0.5, 0.8  # Of the limits: beyond these, larger groups are preferred.
_PER_FIELD = 8  # Bytes an unknown.
_STORED_MATRIX = "A two-point coefficient, a PETSc preconditioner or system.matrix needs the whole matrix stored. "
_STORED_WALLS = "Bonds near cracks and walls are stored, but not with collar data, FreeSurface or an aligned box. "
_MULTILEVEL_FIELDS = 80  # Its sums, and their copies while they are merged.
_MANY_FIELDS = 100  # Enough to be worth naming as a cause.


def _bytes_per_rank(size: Size, ranks: int, fields: float, assembled: bool) -> float:
    per_unknown = _PER_UNKNOWN + _PER_FIELD * fields
    if assembled or not size.on_lattice:
        per_bond = _PER_BOND + _PER_OUTWARD_BOND * size.outward + (0 if size.box else _PER_BOND_FOR_MULTIGRID)
        per_unknown += size.neighbours * per_bond
    else:
        per_unknown += size.neighbours * size.irregular * _PER_IRREGULAR_BOND
        per_unknown += 0 if size.box else _PER_UNKNOWN_FOR_MULTIGRID
    ghosts = min(size.neighbours, size.unknowns) * (ranks - 1)  # At least a horizon's, for each rank.
    collar = min(size.unknowns * size.outward / max(1 - size.outward, TINIEST), size.points) + ghosts
    return (max(size.unknowns, 1) * per_unknown + _PER_POINT * size.points + _PER_COLLAR_POINT * collar) / ranks


def check_memory(size: Size | None, ranks: int, fields: float, available: float, assembled: bool = False) -> None:
    """Refuse a solve over this many ranks, which keeps this many fields, if it cannot fit.

    Unless it is known to be `assembled`, a lattice's operator stores no matrix.
    """
    needed = 0.0 if size is None else _bytes_per_rank(size, ranks, fields, assembled)
    if size is None or needed <= available:
        return
    kept = f" and {fields:.3g} stored fields (for the surrogate or the times)" if fields > _MANY_FIELDS else ""
    cause = ""
    if _bytes_per_rank(replace(size, irregular=0), ranks, fields, False) <= available and size.on_lattice:
        cause = _STORED_MATRIX if assembled else _STORED_WALLS
    raise InputError(
        f"This job has about {size.unknowns:.3g} unknowns with {size.neighbours:.3g} neighbours each{kept}. On "
        f"{ranks} rank(s) per solve that needs about {needed / 1e9:.3g} GB of memory per rank, and the limit is "
        f"{available / 1e9:.3g} GB. {cause}Check the spacing and the horizon, or use more ranks per solve. To override "
        "the limit, pass memory_limit= in bytes per rank."
    )


def memory_limit_of(given: float | None, world: Communicator) -> float:
    """Bytes for each rank: what the user allows, or else the rank's part of its host. Collective."""
    of_host = resources.memory_per_rank(world)
    if given is None:
        return of_host
    return given if given == math.inf else checks.positive("memory_limit", given)


def _fields(job: Job, groups: int) -> float:
    """How many fields a rank keeps: the sums of up to four powers and, for a surrogate, solutions and coefficients."""
    nodes, weight_sets = job.campaign.opening.weight_sets.shape
    for_surrogate = nodes / groups + nodes if job.surrogate else 0
    for_levels = 0 if job.campaign.multilevel is None else _MULTILEVEL_FIELDS
    return job.fields * (4 * weight_sets + for_surrogate + for_levels)


def choose_ranks_per_solve(job: Job, size: Size | None, ranks: int, requested: int | None, available: float) -> int:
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
    assembled = needs_entries(job.model, job.options)
    if size is not None:
        nodes = job.campaign.total or _UNKNOWN_NODES * ranks

        def fits(count: int) -> bool:
            needed = _bytes_per_rank(size, count, _fields(job, ranks // count), assembled)
            bonds = (size.unknowns * size.neighbours if assembled else size.listed_bonds) / count
            return needed <= _MEMORY_MARGIN * available and bonds < _INDEX_MARGIN * MOST_BONDS

        def duration(count: int) -> float:
            rounds = math.ceil(nodes / (ranks // count)) + _SETUP_NODES
            return rounds * (
                size.unknowns / count * (_SHARING_COST if count > 1 else 1) + _MESSAGE_COST * math.log2(count)
            )

        chosen = min(filter(fits, choices), key=duration, default=choices[-1])
    check_memory(size, chosen, _fields(job, ranks // chosen), available, assembled)
    return chosen
