"""The printed summary."""

from typing import Any

from nlframe.checks import counted
from nlframe.results.record import Record


def _balance(record: Record) -> str:
    imbalance = record.report["imbalance"]
    if not record.flows:
        return f"an imbalance of up to {imbalance:.2g} of the data was spread evenly" if imbalance > 1e-12 else ""
    return "; ".join([f"imbalance {imbalance:.1e} of the gross flow", *record.report["flow_doubts"]])


def _levels(report: dict[str, Any]) -> list[tuple[str, str]]:
    """The table of a multilevel study."""
    levels = report.get("levels", [])
    if len(levels) <= 1:
        return [("levels", f"one level, so plain Monte Carlo: {report['one_level']}")] if levels else []
    total = sum(level["draws"] * level["work"] for level in levels)
    rows = [("levels", f"{'spacing':>10} {'horizon':>10} {'unknowns':>10} {'draws':>9} {'scatter':>9} {'work':>6}")]
    for level in levels:
        text = "{spacing:10.4g} {horizon:10.4g} {unknowns:10,} {draws:9,} {scatter:9.2e}".format(**level)
        rows.append(("", f"{text} {level['draws'] * level['work'] / total:6.0%}"))
    return rows


def _budget(report: dict[str, Any]) -> list[tuple[str, str]]:
    """The relative errors of the mean, and what to do about the largest."""
    spatial = report.get("spatial")
    if not spatial:
        return []
    order = "" if spatial["order"] is None else f"; observed order {spatial['order']:.1f}"
    limit, remedy = "the exact solution at this horizon", "the spacing"
    if spatial["limit"] == "local":
        limit, remedy = "the classical solution", "the spacing, and the horizon with it"
    errors = {remedy: spatial["error"]}
    lines = []
    if report["error"]:
        errors["the sampling"] = report["error"]["mean"]
        lines.append(f"sampling {report['error']['mean']:.1e}")
    elif report["sampler"]:
        lines.append("sampling unknown: this sampler has no estimate")
    lines.append(f"spacing  {spatial['error']:.1e} (from {limit}{order})")
    unless = ""
    if report["dropped"] and report["dropped"]["effect"] is None:
        unless = ", unless it is the field's modes"
        fraction = report["dropped"]["fraction"]
        lines.append(f"modes    unknown, since a function reads the field (they drop {fraction:.1%} of the variance)")
    elif report["dropped"]:
        errors["the field's modes"] = report["dropped"]["effect"]
        lines.append(
            "modes    {effect:.1e} (about at most; they drop {fraction:.1%} of the variance)".format(
                **report["dropped"]
            )
        )
    lines.append(f"refine first: {max(errors, key=errors.__getitem__)}{unless}")
    return [("budget" if number == 0 else "", line) for number, line in enumerate(lines)]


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
    rows = [*lines.items(), *_levels(r), *_budget(r)]
    rows += [(f"flow {name}", repr(flow)) for name, flow in record.flows.items()]
    rows += [(f"output {name}", repr(output)) for name, output in record.outputs.items()]
    return "\n".join(["nlframe result", *(f"  {label:<11} {text}" for label, text in rows if text)])
