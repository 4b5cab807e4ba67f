"""The result of one realisation."""

import numpy as np

from nlframe.arrays import FloatArray
from nlframe.results.outputs import Output
from nlframe.results.record import Record
from nlframe.study import balance, report
from nlframe.study.assembly import Assembly, Realisation


class SingleRecords:
    """Makes a `Record` of each realisation, with the work that they share done once. Collective over one group."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self._arrays = assembly.layout.arrays
        self._figures = report.of_setup(assembly) | {"error": None, "resumed": 0}

    def of(self, xi: FloatArray, realisation: Realisation, seconds: float) -> Record:
        """The record of the solution at xi, which took so many `seconds`."""
        assembly = self._assembly
        job = self._assembly.job
        mean = assembly.layout.field(realisation.solution)
        variance = np.zeros(mean.shape)
        outputs, seconds = assembly.team.group.broadcast((realisation.outputs, seconds))
        figures = self._figures | report.of_solves(assembly, mean, np.zeros(1))
        figures["imbalance"] = balance.imbalance_of(assembly, realisation.readings[None])
        figures["flow_doubts"] = []
        figures["seconds"] = {"solves": seconds}
        return Record(
            **{name: array.copy() for name, array in self._arrays.items()},  # type: ignore[arg-type]
            mean=mean,
            variance=variance,
            nodes=xi[None].copy(),
            weights=np.ones(1),
            report=figures,
            outputs=dict(zip(job.outputs, map(self._output, outputs))),
            flows=dict(zip(job.model.conditions.names, map(self._output, realisation.readings))),
        )

    def _output(self, by_time: FloatArray) -> Output:
        in_time = self._assembly.job.in_time
        value = in_time(by_time.copy(), 0)
        return Output(value, 0 * abs(value), None, None, in_time(by_time[None].copy(), 1), np.ones(1), None)
