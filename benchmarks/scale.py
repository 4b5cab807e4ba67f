"""More ranks, more unknowns, more nodes. Every job runs in fresh processes, so that its peak memory is its own."""

import json
import math
import os
import subprocess
import sys
from typing import Any

import numpy as np

from benchmarks.plain import check_agreement
from scripts.doctables import markdown

# Each case's name, and the divisions that give it a million and a hundred thousand unknowns.
SHAPES = {
    "square": ("Square", 501, 159),
    "disk": ("Disk with surface data", 565, 179),
}


def measure(ranks: int = 1, repeats: int = 1, **arguments: Any) -> dict[str, float]:
    """What the worker reports; of several runs, the fastest."""
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "benchmarks.worker", json.dumps(arguments)]
    runs = [
        subprocess.run(command, env=dict(os.environ), check=True, stdout=subprocess.PIPE, timeout=1200)
        for _ in range(repeats)
    ]
    return min((json.loads(run.stdout.splitlines()[-1]) for run in runs), key=lambda run: run.get("seconds", 0))


def _cost(run: dict[str, float]) -> str:
    return f"{run['seconds']:.1f} s, {run['memory'] / 1e9:.2f} GB"


def scaling() -> dict[str, str]:
    one, two = (measure(ranks, 2, shape="square", divisions=64, nodes=3000, ranks_per_solve=1) for ranks in (1, 2))
    check_agreement("shared nodes", np.array(one["answer"]), np.array(two["answer"]))
    by_ranks = [["Square, sharing 3,000 nodes", *_compared(one, two, speed_up=True)]]
    by_size = []
    for shape, (name, large, small) in SHAPES.items():
        one, two = (
            measure(ranks, 2, shape=shape, divisions=large, nodes=0, ranks_per_solve=ranks, gather=False)
            for ranks in (1, 2)
        )
        check_agreement("shared solve", np.array(one["answer"]), np.array(two["answer"]))
        tenth = measure(1, 2, shape=shape, divisions=small, nodes=0)
        by_ranks.append([f"{name}, sharing {one['unknowns']:,} unknowns", *_compared(one, two, speed_up=True)])
        by_size.append([f"{name}, {tenth['unknowns']:,} and {one['unknowns']:,} unknowns", *_compared(tenth, one)])
    one, two = (
        measure(ranks, 2, shape="long_horizon", divisions=512, nodes=1, ranks_per_solve=ranks) for ranks in (1, 2)
    )
    check_agreement("shared convolution", np.array(one["answer"]), np.array(two["answer"]))
    coarse = measure(1, 2, shape="long_horizon", divisions=128, nodes=1)
    by_ranks.append([f"Horizon 0.25, sharing {one['unknowns']:,} unknowns", *_compared(one, two, speed_up=True)])
    sizes = f"{coarse['unknowns']:,} and {one['unknowns']:,} unknowns, with up to {one['neighbours']:,.0f} neighbours"
    by_size.append([f"Horizon 0.25, {sizes}", *_compared(coarse, one)])
    few, many = (measure(shape="square", divisions=64, nodes=nodes) for nodes in (100, 10_000))
    by_size.append(["Square, 100 and 10,000 nodes", *_compared(few, many)])
    return {
        "ranks": markdown(["Job", "One rank", "Two ranks", "Speed-up", "Ratio of memory per rank"], by_ranks),
        "sizes": markdown(["Jobs", "Smaller", "Larger", "Ratio of times", "Ratio of memory"], by_size),
    }


def _compared(first: dict[str, float], second: dict[str, float], speed_up: bool = False) -> list[str]:
    times = first["seconds"] / second["seconds"] if speed_up else second["seconds"] / first["seconds"]
    return [_cost(first), _cost(second), f"**{times:.2f}**", f"**{second['memory'] / first['memory']:.2f}**"]


def traffic() -> dict[str, str]:
    """On a square of side n cut into px × py blocks, a rank has two layers of ghosts along each inner side."""
    rows, side = [], 511
    for ranks, (px, py) in {1: (1, 1), 2: (2, 1), 4: (2, 2), 8: (4, 2)}.items():
        run = measure(ranks, job="counts", divisions=256)
        sides = min(px - 1, 2), min(py - 1, 2)
        ghosts = 2 * (sides[0] * side / py + sides[1] * side / px) + 3 * math.prod(sides)
        check_agreement("ghosts", np.array(run["ghosts"] + 1), np.array(ghosts + 1), 0.02)
        per_unknown = run["allocated"] * ranks / run["unknowns"]
        rows.append(
            [ranks, f"{run['allocated'] / 1e6:.0f}", f"{per_unknown:.0f}", f"{run['ghosts']:,}", f"{ghosts:,.0f}"]
        )
        rows[-1] += [
            f"{run['messages']:.0f}",
            (sides[0] + 1) * (sides[1] + 1) - 1,
            f"{run['sent']:,.0f}",
            f"{8 * ghosts:,.0f}",
        ]
    header = [
        "Ranks",
        "MB per rank",
        "Bytes per unknown",
        "Ghosts",
        "model",
        "Messages",
        "model",
        "Bytes sent",
        "model",
    ]
    return {"traffic": markdown(header, rows)}


def fields() -> dict[str, str]:
    run = measure(job="modes")
    return {
        "fields": markdown(
            ["Job", "Time, peak memory"], [[f"100 modes on {run['points']:,} points, and one solve", _cost(run)]]
        )
    }


def scans() -> dict[str, str]:
    rows = []
    for shape, name in (("scan", "By default"), ("sharp_scan", '`interfaces="sharp"`')):
        run = measure(shape=shape, divisions=128, nodes=0)
        rows.append([name, _cost(run), run["iterations"]])
    return {"scans": markdown(["128³ voxels, contrast 1,000", "Time, peak memory", "Iterations"], rows)}
