"""A result as a person reads it."""

import numpy as np

from rowmesh.job.report import Report
from rowmesh.job.result import largest_entries, undetermined
from rowmesh_peer.files import printable
from rowmesh_peer.protocol.model.messages import ELIMINATION
from rowmesh_peer.protocol.model.objectives import OBJECTIVES
from rowmesh_peer.protocol.model.outcome import SOLVED_MESSAGE

_ENTRIES_SHOWN = 20
_RESIDUALS_SHOWN = 5


def summarise(report: Report, *, simulated: bool = False, tip: str | None = None) -> str:
    job, result = report.job, report.result
    lines = [("status", result.status)]
    objective, measures = OBJECTIVES[job.objective], job.problem.proof_measures
    label = (job.weights is not None and objective.weighted_label) or objective.label
    if label == "|Ax - b|" and report.row_weights is not None:
        label = "|W(Ax-b)|"
    if result.objective_value is not None and label:
        lines.append((label, f"{result.objective_value:.{objective.digits}g}"))
    if "residual" not in measures and result.residual is not None:
        lines.append(("residual", f"{result.residual:.3g} of |b|"))
    figures = {name: getattr(result, name) for name in measures}
    measured = ", ".join(f"{k} {v:.1e}" for k, v in figures.items() if v is not None)
    if measured:
        label = "proof" if result.status == "solved" else "estimate"
        lines.append((label, f"{measured} (tolerance {job.tol:g})"))
    if result.polished is False:
        lines.append(("polished", "no: x is proved, but tiny entries may stand for exact zeros"))
    if job.keep_local and result.status == "solved" and report.verdict.message != SOLVED_MESSAGE:
        lines.append(("note", printable(report.verdict.message.removeprefix(f"{SOLVED_MESSAGE} "))))
    if result.rank is not None and not job.keep_local:
        short = f", short of the {job.unknowns:,} columns: other x fit as well"
        lines.append(("rank", f"{result.rank:,}" + short * (result.rank < job.unknowns)))
    if job.shared is not None:
        among = f"of {job.unknowns:,} columns"
        if job.keep_local:
            among = "of the columns; each owner finds its whole part in its --state"
        lines.append(("shared", f"{job.shared:,} {among}"))
    peers = "1 peer" if len(job.peers) == 1 else f"{len(job.peers)} peers"
    rounds = "1 round" if result.rounds == 1 else f"{result.rounds:,} rounds"
    work = f"{peers}, {rounds}, {result.sums:,} sums"
    if result.finish == ELIMINATION:
        work += " of elimination"
    if result.flow_time is not None:
        work += f", flow time {result.flow_time:.4g}"
    time = f"{result.seconds:.3g} s" + " of virtual time" * simulated
    lines.append(("work", f"{work}, {result.bytes:,} bytes, {time}"))
    if tip is not None:
        lines.append(("tip", tip))

    entries = [] if job.problem.loss.enforced else _largest_residuals(report)
    entries += undetermined(result, _unnamed)
    entries += largest_entries(result, _ENTRIES_SHOWN, _unnamed, " (--out writes all)")
    return "\n".join([f"{label:<10} {text}" for label, text in lines] + entries)


def _largest_residuals(report: Report) -> list[str]:
    """A heading, and a line for each of the rows with the largest |w r|, the largest first."""
    residuals, weights, labels = report.result.residuals, report.row_weights, report.row_labels
    if residuals is None or not residuals.any():
        return []
    weighted = residuals if weights is None else weights * residuals
    order = np.argsort(-np.abs(weighted), kind="stable")[:_RESIDUALS_SHOWN]
    rows = [row for row in order.tolist() if residuals[row]]
    names = [printable(labels[row]) if labels and labels[row] else f"row {row + 1}" for row in rows]
    values = [f"{residuals[row]: .6g}" for row in rows]
    if weights is not None:
        width = max(map(len, values))
        values = [
            f"{value:<{width}}  weighted {weighted[row]: .6g}"
            for value, row in zip(values, rows, strict=True)
        ]
    heading = f"the largest {len(rows)} of {residuals.size:,}" + ", once weighted" * (
        weights is not None
    )
    width = max(map(len, names))
    lines = [f"  {name:<{width}} {value}" for name, value in zip(names, values, strict=True)]
    return [f"{'b - Ax':<10} {heading} (--residuals writes all)", *lines]


def _unnamed(column: int) -> str:
    return f"x{column + 1}"
