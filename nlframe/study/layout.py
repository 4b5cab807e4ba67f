"""How a result lists the points, and what it says of them and of the body whatever the solution."""

import functools

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import Array, FloatArray, IndexArray, Mask
from nlframe.discretization.patch import Patch
from nlframe.discretization.walls import tie_breaker
from nlframe.domains.outline import oriented
from nlframe.io.figures import slice_plane
from nlframe.study.job import Job
from nlframe.study.team import Team


class Layout:
    """A result has the points in the order of their keys: all or, without gathering, this rank's part.

    Everything here is collective over all ranks, the properties on their first use.
    """

    def __init__(self, job: Job, team: Team, patch: Patch) -> None:
        self._job = job
        self._team = team
        self._patch = patch

    def _join(self, values: Array) -> FloatArray:
        self._team.world.check()
        return self._team.group.concatenate(values) if self._job.gather else values

    @functools.cached_property
    def _keys(self) -> IndexArray:
        return self._join(self._patch.keys[self._patch.own]).astype(np.int64, copy=False)

    @functools.cached_property
    def _order(self) -> IndexArray:
        order = np.argsort(self._keys)
        if self._job.gather:
            return order
        across = self._team.across
        return np.array_split(order, across.size)[across.rank]  # Every group has the same parts, and takes some.

    def arrange(self, values: Array) -> FloatArray:
        """Values at this rank's points, along the last axis, as the result lists them."""
        return self._join(values)[..., self._order]

    def arrange_in_group(self, values: FloatArray) -> FloatArray:
        """The same with gathering, but collective over the group alone, once `arrays` are known."""
        return self._team.group.concatenate(values)[..., self._order]

    def own_part(self, whole: FloatArray) -> FloatArray:
        """The values at this rank's points, from those at all points as a gathered result lists them."""
        keys = self._patch.keys[self._patch.own]
        self._team.world.check()
        return whole[..., np.searchsorted(np.sort(self._team.group.concatenate(keys)), keys)]

    def field(self, values: FloatArray, time_axis: int = 0) -> FloatArray:
        """The same for values that have an axis for the times, which a steady result lacks."""
        return self._job.in_time(self.arrange(values), time_axis)

    def vectors(self, values: FloatArray) -> FloatArray:
        """The components (d·times, points) at the unknowns, as (n, d) or (T, n, d). The collar takes the nearest's."""
        patch = self._patch
        rows, mine, own_part = self._beside_collar
        on_collar = self._team.group.sum(
            np.where(mine, values[:, rows], 0) if patch.rows else np.zeros((len(values), len(rows)))
        )
        components = self.arrange(np.concatenate([values[:, : patch.rows], on_collar[:, own_part]], axis=1))
        by_time = components.reshape(patch.points.shape[1], self._job.times, -1)
        return self._job.in_time(np.ascontiguousarray(np.moveaxis(by_time, 0, -1)), 0)

    @functools.cached_property
    def _beside_collar(self) -> tuple[IndexArray, Mask, slice]:
        """For all ranks' collar points: this rank's nearest row, whether no rank's is nearer, and which are its own."""
        patch = self._patch
        group = self._team.group
        self._team.world.check()
        parts = group.allgather(patch.points[patch.own[patch.rows :]])
        x = np.concatenate(parts) + tie_breaker(patch.points.shape[1], patch.spacing)
        distances, rows = KDTree(patch.points[: patch.rows], balanced_tree=False).query(x)
        claims = np.where(distances == -group.max(-distances), group.rank + 1.0, 0.0)
        first = sum(map(len, parts[: group.rank]))
        return rows, (claims > 0) & (claims == group.max(claims)), slice(first, first + patch.own_collar)

    def numbers_of_unknowns(self) -> IndexArray:
        """Where the result lists each of this rank's unknowns, if there is one group."""
        return np.searchsorted(self._keys[self._order], self._patch.keys[: self._patch.rows])

    @functools.cached_property
    def arrays(self) -> dict[str, Array]:
        """Those fields of a `Record` that do not depend on the solution."""
        patch = self._patch
        measures = self._patch.measures
        on_collar = np.zeros(patch.own_collar)
        for_show = np.concatenate([~measures.interior, patch.closure.for_show[: patch.own_collar]])
        found: dict[str, Array] = {
            "points": np.column_stack([self.arrange(x[patch.own]) for x in patch.points.T]),
            "interior": self.arrange(np.concatenate([measures.interior, on_collar])) > 0,
            "reflected": self.arrange(for_show) > 0,
            "volumes": self.arrange(np.concatenate([measures.volumes, on_collar])),
        }
        if patch.lattice is not None:
            found["sites"] = patch.lattice.grid.sites(self._keys[self._order])
        if self._job.schedule is not None:
            found["times"] = self._job.schedule.times
        if measures.left_out is not None:
            found["left_out"] = self.arrange(np.concatenate([measures.left_out, on_collar])) > 0
        if patch.obstacles.cuts is not None:
            found["cracks"] = patch.obstacles.cuts.outline.corners
        if self._job.gather or self._team.world.size == 1:
            found |= self._gaps() | self._outline(found["points"], found["interior"])
        return found

    def _gaps(self) -> dict[str, FloatArray]:
        cells = self._patch.surface.cells
        conditions = self._job.model.conditions
        is_wall = (conditions.is_wall | ~conditions.conducts)[cells.elements.conditions]
        narrow = (np.isfinite(cells.elements.gaps) & is_wall)[cells.elements.of_piece]
        if not narrow.any():
            return {}
        return {"gap_walls": cells.walls.outline.corners[narrow], "gap_normals": cells.walls.outline.normals[narrow]}

    def _outline(self, points: FloatArray, interior: Mask) -> dict[str, FloatArray]:
        domain = self._job.model.domain
        outline = self._patch.surface.cells.walls.outline
        own = domain.own_cloud()
        # The unknowns of a cloud with a collar of its own do not reach its outline.
        if domain.dim == 1 or own is not None and interior.sum() < len(own.cloud):
            return {}
        if domain.dim == 2:
            return {"outline": oriented(outline.corners, outline.normals * outline.signs[:, None])}
        return {"outline": outline.section(*slice_plane(points[interior]))}
