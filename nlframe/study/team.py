"""The ranks of a study, arranged in groups."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from nlframe.parallel.communicator import Communicator


@dataclass(frozen=True)
class Team:
    """`group` shares one solve. `across` joins the ranks, one from each group, that own the same points."""

    world: Communicator
    group: Communicator
    across: Communicator

    @contextmanager
    def guard(self) -> Iterator[None]:
        """For work within the groups: an error reaches first the group, then all ranks."""
        with self.world.guard(), self.group.guard():
            yield


@contextmanager
def form_team(world: Communicator, ranks_per_solve: int) -> Iterator[Team]:
    """Groups of consecutive ranks, which are the likeliest to share a host. Collective."""
    with world.split(world.rank // ranks_per_solve) as group, world.split(world.rank % ranks_per_solve) as across:
        yield Team(world, group, across)
