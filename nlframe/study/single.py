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
        mean = assembly.layout.field(realisation.solution[: job.times])
        variance = np.zeros(mean.shape)
        outputs, seconds = assembly.team.group.broadcast((realisation.outputs, seconds))
        figures = self._figures | report.of_solves(assembly, mean, np.zeros(1))
        figures["imbalance"] = balance.imbalance_of(assembly, realisation.readings[None])
        figures["flow_doubts"] = balance.uncorrected_flows(assembly)
        figures["seconds"] = {"solves": seconds}
        flux = assembly.layout.vectors(realisation.solution[job.times :]) if job.flux else None
        columns = assembly.reader.columns(assembly.team.world)
        return Record(
            **{name: array.copy() for name, array in self._arrays.items()},  # type: ignore[arg-type]
            mean=mean,
            variance=variance,
            nodes=xi[None].copy(),
            weights=np.ones(1),
            report=figures,
            outputs={name: self._output(outputs[part]) for name, part in zip(job.outputs, columns)},
            flows=dict(zip(job.model.conditions.names, map(self._output, realisation.readings[:, None]))),
            flux_mean=flux,
            flux_variance=None if flux is None else np.zeros(flux.shape),
        )

    def _output(self, entries: FloatArray) -> Output:
        values = self._assembly.job.as_quantity(entries[None].copy())
        mean = values[0].copy()
        return Output(mean, 0 * abs(mean), None, None, values, np.ones(1), None, is_array=len(entries) > 1)
