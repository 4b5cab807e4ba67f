"""What a group of ranks has gathered from its nodes so far."""

from nlframe.arrays import FloatArray
from nlframe.discretization.patch import Patch
from nlframe.results.moments import Moments
from nlframe.study.assembly import Realisation
from nlframe.study.job import Job


class Ledger:
    """For this rank's points: the streamed `moments` or, if the job needs them, the `solutions` by node number.

    `numbers` lists the nodes in the order they were done, `outputs` their quantities of interest, (entries, times),
    and `readings` their flows and balance, (k, times), which are NaN for a node of a version 1 checkpoint.
    """

    def __init__(self, job: Job, patch: Patch) -> None:
        self._plan = job.campaign.opening
        self.shape = (job.fields, patch.rows + patch.own_collar)
        self.moments = None if job.keeps_solutions else Moments.empty(self._plan, self.shape)
        self.solutions: dict[int, FloatArray] = {}
        self.numbers: list[int] = []
        self.outputs: list[FloatArray] = []
        self.readings: list[FloatArray] = []

    def add(self, number: int, node: Realisation) -> None:
        """Take in one node."""
        if self.moments is None:
            self.solutions[number] = node.solution
        else:
            self.moments.add(node.solution, self._plan.weight_sets[number])
        self.numbers.append(number)
        self.outputs.append(node.outputs)
        self.readings.append(node.readings)

    def merge(self, other: "Ledger") -> None:
        """Take in the nodes of another ledger."""
        if self.moments is not None and other.moments is not None:
            self.moments.merge(other.moments)
        self.solutions |= other.solutions
        self.numbers += other.numbers
        self.outputs += other.outputs
        self.readings += other.readings
