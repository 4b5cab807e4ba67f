"""The operators with no matrix against the assembled one, and the wait for a first result."""

import math
import os
import subprocess
import sys
import tempfile
from unittest import mock

import nlframe as nl
from benchmarks import cases
from benchmarks.plain import check_agreement, timed
from nlframe.solvers import setup
from scripts.doctables import DOCS, markdown


def operators() -> dict[str, str]:
    rows = []
    for name, build in {"Square": cases.square, "3-D box": cases.brick, "Horizon 0.25": cases.long_horizon}.items():
        before = timed(lambda build=build: nl.solve(*build()))[0]
        with mock.patch.object(setup, "FEW_BONDS", math.inf):
            theirs, expected = timed(lambda build=build: nl.solve(*build()))
        after, result = timed(lambda build=build: nl.solve(*build()))
        check_agreement(name, result.mean, expected.mean)
        ours, facts = (before + after) / 2, result.statistics
        size = f"{facts['unknowns']:,} × {facts['neighbours']:,.0f} × {len(result.nodes)}"
        rows.append([name, size, facts["operator"], f"{ours:.2f}", f"{theirs:.2f}", f"**{theirs / ours:.1f}**"])
    header = ["Study", "Unknowns × neighbours × nodes", "Operator", "Time, s", "Assembled, s", "Ratio"]
    return {"operators": markdown(header, rows)}


def start() -> dict[str, str]:
    """The README's script in a new process: with an empty cache of compiled loops, and then with that cache."""
    with tempfile.TemporaryDirectory() as folder:

        def run(*arguments: object) -> float:
            settings = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": folder}, "capture_output": True}
            return timed(lambda: subprocess.run([sys.executable, *arguments], check=True, **settings))[0]

        script = DOCS.parent / "examples" / "square.py"
        cold = run(script)
        warm = min(run(script) for _ in range(2))
        imports = run("-c", "import nlframe")
    row = [f"{seconds:.1f}" for seconds in (cold, warm, imports)]
    return {"start": markdown(["First run, s", "Later runs, s", "Of which `import nlframe`, s"], [row])}
