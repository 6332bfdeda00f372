"""The panels that show recorded states, in the measures of the paper's figures."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rowmesh.job.report import Report
from rowmesh.output import plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_states(report: Report, errors: Axes, disagreement: Axes) -> None:
    job, result = report.job, report.result
    assert result.states is not None and result.state_rounds is not None
    flow = job.method == "flow"
    when = result.state_rounds * (job.step if flow else 1)
    named = len(job.peers) <= len(plot.COLOURS)
    mean, spread = result.states.mean(axis=1), np.zeros(when.size)
    for index, name in enumerate(job.peers):
        path = result.states[:, index]
        spread += np.abs(path - mean).sum(axis=1)
        errors.plot(
            when,
            np.maximum(np.abs(path - result.x).sum(axis=1), plot.FLOOR),
            color=plot.COLOURS[index] if named else plot.BLUE,
            alpha=1 if named else max(0.1, 2 / len(job.peers) ** 0.5 - 0.1),
            linewidth=1,
            label=name,
        )
    if named:
        errors.legend(fontsize="small", loc="upper right", edgecolor="none")
    solved = result.status == "solved"
    title = "Each peer's error" if solved else "Each peer's distance from the best estimate"
    errors.set(title=title, ylabel=r"$\Vert y_i - x \Vert_1$")
    spread[0] = spread[0] or np.nan  # or a common start would stretch the axis
    disagreement.plot(when, np.maximum(spread, plot.FLOOR), color=plot.BLUE, linewidth=1)
    disagreement.set(title="Disagreement", ylabel=r"$\sum_i \Vert y_i - \bar{y} \Vert_1$")
    for axes in (errors, disagreement):
        axes.set(xlabel="the flow's time t" if flow else "round", yscale="log")
        axes.locator_params(axis="x", integer=not flow)
        plot.tidy(axes)
