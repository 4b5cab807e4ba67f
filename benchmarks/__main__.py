"""Run the benchmarks of docs/performance.md, or those named on the command line, and write their tables into docs/."""

import os
import platform
import sys
from pathlib import Path

import numpy as np
import scipy
from threadpoolctl import threadpool_limits

from benchmarks import estimates, meshes, multilevel, operators, reading, samplers, scale, spacing, speed, stepping
from nlframe.parallel import launch
from nlframe.parallel.resources import host_memory
from nlframe.solvers import petsc_options
from scripts.doctables import fill


def hardware() -> dict[str, str]:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    processor = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    machine = f"{processor}, {os.cpu_count()} cores, {host_memory() / 2**30:.0f} GiB"
    libraries = f"NumPy {np.__version__}, SciPy {scipy.__version__}, PETSc {petsc_options.version()}"
    return {"hardware": f"{machine}. Python {platform.python_version()}, {libraries}, {launch.library()}."}


BENCHMARKS = [
    hardware,
    speed.studies,
    operators.operators,
    operators.start,
    speed.realisations,
    speed.weights,
    stepping.stepping,
    scale.scaling,
    scale.scans,
    scale.traffic,
    scale.fields,
    meshes.meshes,
    reading.reading,
    samplers.samplers,
    estimates.estimates,
    multilevel.multilevel,
    multilevel.draws,
    spacing.spacing,
]
# Those of `make bench-samplers`, with the pages that hold their tables.
OF_SAMPLERS = {
    "samplers": "samplers.md",
    "estimates": "samplers.md",
    "multilevel": "samplers.md",
    "draws": "fields.md",
    "spacing": "budget.md",
}


def main() -> None:
    named = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
    speed.warm_up()
    with threadpool_limits(1):
        for name in sys.argv[1:] or [name for name in named if name not in OF_SAMPLERS]:
            tables = named[name]()
            print("\n\n".join(tables.values()), end="\n\n", flush=True)
            fill(OF_SAMPLERS.get(name, "performance.md"), tables)


main()
