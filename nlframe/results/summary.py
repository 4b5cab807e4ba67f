"""The printed summary."""

from nlframe.checks import counted
from nlframe.results.record import Record


def _balance(record: Record) -> str:
    imbalance = record.report["imbalance"]
    if not record.flows:
        return f"an imbalance of up to {imbalance:.2g} of the data was spread evenly" if imbalance > 1e-12 else ""
    return "; ".join([f"imbalance {imbalance:.1e} of the gross flow", *record.report["flow_doubts"]])


def summarise(record: Record) -> str:
    """Sizes, back end, ranks, iterations, time by stage, and the figures that say how far to trust the result."""
    r = record.report
    groups = r["ranks"] // r["ranks_per_solve"]
    solves = max(r["solves"], 1)
    lines = {
        "space": f"{counted(r['unknowns'], 'unknown')} in {record.points.shape[1]}-D, "
        f"{counted(r['collar'], 'collar point')}, {r['neighbours']:.4g} neighbours each",
        "zone": r.get("voronoi_cells")
        and f"{counted(r['voronoi_cells'], 'point')} near walls or jumps take the classical operator, which conserves",
        "left out": (r.get("pores") or r.get("cut_off"))
        and f"{counted(r['pores'], 'point')} in pores and {r['cut_off']:,} cut off, which show 0 and are not interior",
        "weights": r["negative_weights"] and f"{r['negative_weights']:.1%} of the rows have a negative weight",
        "sampling": f"{counted(len(record.weights), 'node')}, {counted(record.nodes.shape[1], 'variable')}"
        + (f", {r['sampler']}" if r["sampler"] else "")
        + (f"; {r['resumed']:,} from the checkpoint" if r["resumed"] else ""),
        "field": "; ".join(r["fields"]),
        "times": record.times is not None
        and f"{counted(len(record.times), 'output')} up to t = {record.times[-1]:g}, {counted(r['steps'], 'step')}",
        "operator": r.get("operator"),
        "back end": f"{r['backend']}, {r['solver']}",
        "ranks": f"{r['ranks']} ({counted(groups, 'group')} of {r['ranks_per_solve']})",
        "iterations": f"{r['iterations'] / solves:.1f} per solve, at most {r['most_iterations']}; "
        f"{counted(r['setups'], 'preconditioner set-up')}; largest relative residual {r['residual']:.1e}",
        "balance": _balance(record),
        "peak": f"|mean| up to {r['peak_mean']:.6g}, std up to {r['peak_std']:.6g}",
        "error": r["error"]
        and "mean {mean:.1e}, std {std:.1e} (relative, of the sampling: {method})".format(**r["error"]),
        "time": f"{sum(r['seconds'].values()):.2f} s: " + ", ".join(f"{k} {v:.2f}" for k, v in r["seconds"].items()),
    }
    rows = list(lines.items())
    rows += [(f"flow {name}", repr(flow)) for name, flow in record.flows.items()]
    rows += [(f"output {name}", repr(output)) for name, output in record.outputs.items()]
    return "\n".join(["nlframe result", *(f"  {label:<11} {text}" for label, text in rows if text)])
