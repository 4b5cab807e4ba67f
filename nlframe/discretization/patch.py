"""`Patch`: one rank's part of a discretized problem."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from nlframe.arrays import FloatArray, IndexArray, Mask
from nlframe.discretization.bonds import Bonds, ListedBonds
from nlframe.discretization.cells import Cells
from nlframe.discretization.closure import Closure, Values, with_free_surface
from nlframe.discretization.lattice_bonds import LatticeBonds
from nlframe.domains.cuts import Cuts
from nlframe.domains.grid import Grid
from nlframe.parallel.communicator import Communicator
from nlframe.parallel.halo import Halo
from nlframe.problem.model import Model

NOBODY = NO_KEY = -1  # The owner and the key of a point that no result lists: the end of a link.


@dataclass(frozen=True)
class Size:
    """Estimated counts: unknowns, bonds per unknown, and points that are looked at to find them.

    `outward` is the fraction of the bonds that end on the collar, and `box` says that no multigrid will be needed.
    The fraction `irregular` must be listed whatever the operator.
    """

    unknowns: float
    neighbours: float
    points: float
    outward: float = 0.0
    box: bool = False
    irregular: float = 1.0
    on_lattice: bool = False

    @property
    def listed_bonds(self) -> float:
        """How many bonds that is."""
        return self.unknowns * self.neighbours * self.irregular


@dataclass(frozen=True)
class Lattice:
    """A `grid` whose keys are the points', and the `stencil` (n, d) and `weights` of a row that no wall disturbs.

    The ranks own the sites in their `blocks` (ranks, 2, d).
    """

    grid: Grid
    stencil: IndexArray
    weights: FloatArray
    blocks: IndexArray | None = None


@dataclass(frozen=True)
class Measures:
    """For each own row: whether it is `interior`, and the `volumes` that a result gives it.

    Its equation is masses·(du/dt - f) + Σ w A (u - u_j) = supply, and times `scales` it is a balance of heat.
    `excess` (conditions, rows) is the volume beside a row that no equation counts: what is made or stored there
    passes straight to that Dirichlet condition. `one_sided` marks the rows whose weights their neighbours do not share,
    and `classical` counts those of a cloud that have the classical operator instead. Rows that are `left_out` lie in
    the body, but are pores or cut off.
    """

    interior: Mask
    volumes: FloatArray
    masses: FloatArray
    scales: FloatArray
    excess: sparse.csr_array
    one_sided: Mask
    classical: int = 0
    left_out: Mask | None = None


@dataclass(frozen=True)
class Surface:
    """The `cells` at the walls, the same on every rank, and where the unknowns meet Dirichlet data.

    That is at `places`, with the outward vector areas `vectors` (zero where not known) and the numbered `conditions`.
    `unlinked_films` numbers the elements that have a film, but lie in a cell with no unknown.
    """

    cells: Cells
    places: FloatArray
    vectors: FloatArray
    conditions: IndexArray
    unlinked_films: IndexArray = field(default_factory=lambda: np.zeros(0, dtype=int))


@dataclass(frozen=True)
class Obstacles:
    """What stops long bonds within the body: the `cuts` of cracks, and sharp interfaces.

    `at_interface` marks the points whose bonds those may cross. They are `moving` if their place depends on xi.
    """

    cuts: Cuts | None = None
    at_interface: Mask | None = None
    moving: bool = False

    def of_points(self, numbers: IndexArray) -> "Obstacles":
        """The same for the numbered points. Any beyond the last known one are at no interface."""
        if self.at_interface is None:
            return self
        return replace(self, at_interface=np.append(self.at_interface, False).take(numbers, mode="clip"))


@dataclass(frozen=True)
class Surroundings:
    """A rank's own points and those around them, in an order that all ranks agree on, and its unknowns' bonds.

    `places` is where the unknowns' material and load are taken. `label` names a point, by its key, in messages.
    `correction` says how the method differs from that of checkpoint version 1, if it does. `grid` is the lattice that
    the points lie on, if any.
    """

    points: FloatArray
    places: FloatArray
    keys: IndexArray
    owners: IndexArray
    unknown: Mask
    bonds: ListedBonds | LatticeBonds
    measures: Measures
    surface: Surface
    spacing: float
    label: Callable[[int], str]
    correction: str | None
    obstacles: Obstacles = Obstacles()
    grid: Grid | None = None


@dataclass(frozen=True, repr=False)
class Patch:
    """Points come as: own unknowns (`rows` of them), ghost unknowns (up to `columns`), own collar, other outer points.

    `keys` name the points on all ranks, and `numbers` is each unknown's row in the whole matrix, which has `unknowns`
    rows. `places` is where each point's material is taken.
    """

    comm: Communicator
    points: FloatArray
    places: FloatArray
    keys: IndexArray
    rows: int
    columns: int
    own_collar: int
    numbers: IndexArray
    bonds: Bonds
    measures: Measures
    closure: Closure
    surface: Surface
    halo: Halo
    spacing: float
    unknowns: int
    label: Callable[[int], str]
    correction: str | None
    obstacles: Obstacles
    grid: Grid | None
    lattice: Lattice | None = None

    def __repr__(self) -> str:
        return f"<Patch of {self.rows:,} of the {self.unknowns:,} unknowns, with {len(self.bonds):,} bonds>"

    @property
    def own(self) -> IndexArray:
        """The numbers of the points that this rank reports."""
        own = np.arange(self.rows + self.own_collar)
        own[self.rows :] += self.columns - self.rows
        return own

    def negative_fraction(self) -> float:
        """The fraction of all rows that have a negative weight. Collective."""
        return self.comm.sum(self.bonds.negative_rows()) / self.unknowns


def build(
    model: Model,
    comm: Communicator,
    near: Surroundings,
    close: Callable[[IndexArray], Closure],
    lattice: Lattice | None = None,
) -> Patch:
    """Close the boundary, drop the points that are not needed, and connect the ghosts. Collective.

    `close` gives the closure of the numbered outer points.
    """
    unknown = near.unknown
    mine = near.owners == comm.rank
    needed = mine.copy()
    near.bonds.mark_ends(needed)
    outer = np.concatenate([np.flatnonzero(~unknown & mine), np.flatnonzero(~unknown & needed & ~mine)])
    closure = close(outer)
    if not model.conditions.conducts.all():
        closure = with_free_surface(model, closure, near.points[outer], near.points, near.places, unknown, near.spacing)
    own_collar = int(np.sum(~unknown & mine))
    shown = Values(closure.shown.coupling[:own_collar], closure.shown.data[:own_collar])
    needed[closure.values.coupling.indices] = needed[shown.coupling.indices] = True
    own = np.flatnonzero(unknown & mine)
    ghosts = np.flatnonzero(unknown & needed & ~mine)
    ghosts = ghosts[np.argsort(near.owners[ghosts], kind="stable")]
    order = np.concatenate([own, ghosts, outer])
    columns = len(own) + len(ghosts)
    renumber = np.full(len(unknown), -1, dtype=np.int32)
    renumber[order] = np.arange(len(order))

    def renumbered(values: Values) -> Values:
        old = values.coupling
        return Values(
            sparse.csr_array((old.data, renumber[old.indices], old.indptr), (old.shape[0], columns)), values.data
        )

    counts = comm.allgather(len(own))
    halo = Halo(comm, near.keys[own], near.keys[ghosts], near.owners[ghosts])
    return Patch(
        comm=comm,
        points=near.points[order],
        places=np.concatenate([near.places[order[:columns]], closure.images]),
        keys=near.keys[order],
        rows=len(own),
        columns=columns,
        own_collar=own_collar,
        numbers=halo.extend(sum(counts[: comm.rank]) + np.arange(len(own))),
        bonds=near.bonds.renumbered(renumber),
        measures=near.measures,
        closure=replace(closure, values=renumbered(closure.values), shown=renumbered(shown)),
        surface=near.surface,
        halo=halo,
        spacing=near.spacing,
        unknowns=sum(counts),
        label=near.label,
        correction=near.correction,
        obstacles=near.obstacles.of_points(order),
        grid=near.grid,
        lattice=lattice,
    )
