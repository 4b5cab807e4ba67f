"""`Record`: the plain contents of a result, and its stored form."""

import dataclasses
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nlframe.arrays import Array, FloatArray, IndexArray, Mask
from nlframe.errors import InputError
from nlframe.io import archives
from nlframe.results.chaos import Basis, Chaos
from nlframe.results.outputs import Output

VERSION = 3
_OUTPUT_PARTS = ("mean", "variance", "mean_error", "std_error", "values")


@dataclass(frozen=True)
class Record:
    """Everything that a `Result` holds. `reflected` marks collar points whose value is only for show.

    `sites` are the points' integer places, on a lattice. `errors` stacks the error fields of the mean and the std.
    `coefficients` are the field's in `basis`. `report` holds the figures of the summary. `outline` (m, 2, 2) bounds the
    picture of the body, and `gap_walls` (m, d, d) with `gap_normals` are the pieces of the surface at narrow gaps.
    With the coefficients come the field's `signs`: 1 where it was positive at all nodes, -1 where negative, else 0.
    `cracks` (m, d, d) are the pieces of the cracks, and `left_out` marks the points in pores or cut off.
    """

    points: FloatArray
    interior: Mask
    reflected: Mask
    volumes: FloatArray
    mean: FloatArray
    variance: FloatArray
    nodes: FloatArray
    weights: FloatArray
    report: dict[str, Any]
    outputs: dict[str, Output]
    sites: IndexArray | None = None
    times: FloatArray | None = None
    errors: FloatArray | None = None
    basis: Basis | None = None
    coefficients: FloatArray | None = None
    flows: dict[str, Output] = dataclasses.field(default_factory=dict)
    outline: FloatArray | None = None
    gap_walls: FloatArray | None = None
    gap_normals: FloatArray | None = None
    signs: FloatArray | None = None
    cracks: FloatArray | None = None
    left_out: Mask | None = None
    flux_mean: FloatArray | None = None
    flux_variance: FloatArray | None = None


_ARRAYS = [
    field.name for field in dataclasses.fields(Record) if field.name not in ("report", "outputs", "flows", "basis")
]


def store(path: Path, record: Record) -> None:
    """Write the archive that docs/formats.md describes."""
    arrays = {name: getattr(record, name) for name in _ARRAYS}
    arrays |= {"report": json.dumps(record.report)}
    if record.basis is not None:
        arrays |= {f"basis_{field.name}": getattr(record.basis, field.name) for field in dataclasses.fields(Basis)}
    for kind, outputs in (("output", record.outputs), ("flow", record.flows)):
        arrays[f"{kind}_names"] = json.dumps(list(outputs))
        for number, output in enumerate(outputs.values()):
            arrays |= {f"{kind}_{number}_{part}": getattr(output, part) for part in _OUTPUT_PARTS}
            arrays[f"{kind}_{number}_coefficients"] = output.chaos and output.chaos.coefficients
            arrays[f"{kind}_{number}_noise"] = output.chaos and output.chaos.noise
    archives.write_archive(
        path, "result", VERSION, {name: value for name, value in arrays.items() if value is not None}
    )


def _outputs(arrays: dict[str, Array], kind: str, basis: Basis | None, is_multilevel: bool) -> dict[str, Output]:
    outputs = {}
    for number, name in enumerate(json.loads(str(arrays[f"{kind}_names"]))):
        found: dict[str, Any] = {
            part: arrays.get(f"{kind}_{number}_{part}", np.array(None))[()] for part in _OUTPUT_PARTS
        }
        noise = float(arrays.get(f"{kind}_{number}_noise", 0.0))
        chaos = None if basis is None else Chaos(basis, arrays[f"{kind}_{number}_coefficients"], noise)
        is_array = np.ndim(found["mean"]) > ("times" in arrays)
        outputs[name] = Output(
            **found, weights=arrays["weights"], chaos=chaos, is_array=is_array, is_multilevel=is_multilevel
        )
    return outputs


def restore(path: Path) -> Record:
    """Read what `store` wrote."""
    arrays = archives.read_archive(path, "result", VERSION)
    try:
        parts = {name.removeprefix("basis_"): value for name, value in arrays.items() if name.startswith("basis_")}
        basis = Basis(**parts) if parts else None
        report = json.loads(str(arrays["report"]))
        outputs = _outputs(arrays, "output", basis, "levels" in report)
        flows = _outputs(arrays, "flow", basis, "levels" in report) if arrays["version"] > 1 else {}
        plain = {name: arrays[name] for name in _ARRAYS if name in arrays}
        return Record(**plain, report=report, outputs=outputs, flows=flows, basis=basis)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is incomplete ({error}). Save the result again.") from None
