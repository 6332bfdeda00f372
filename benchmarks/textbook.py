"""Stencils and convolutions from textbooks, solved for the least l1 norm beside HiGHS."""

import statistics

import numpy as np
from tests.support.structured import TEXTBOOK

import rowmesh
from benchmarks import solvers, systems
from benchmarks.measuring import digits, heading, measure, row
from rowmesh_peer.arrays import Matrix, Vector

# HiGHS runs at the accuracy that rowmesh proves, and again at its own default, which is looser.
_TOLERANCES = (systems.ACCURACY, solvers.HIGHS_TOLERANCE)
# Its interior-point method is far slower on these, so it comes second and is cut short.
_METHODS = ("highs-ds", "highs-ipm")
# Without any time limit, HiGHS takes many times as long on the plate.
_LIMIT_SECONDS = 30.0


def _least_norm(
    a: Matrix, b: Vector, result: rowmesh.Result, highs_norm: float
) -> tuple[str, float]:
    """What judges the norms, and its value. HiGHS is the last resort, being the least accurate."""
    if a.shape[0] == a.shape[1]:
        _, x = solvers.superlu(a, b)
        systems.check_value("SuperLU", a, b, x, "any", None)
        return "SuperLU", float(np.abs(x).sum())
    if result.dual is not None:
        return "dual bound", systems.dual_bound(a, b, result.dual)
    return "HiGHS", highs_norm


def _compare(name: str, a: Matrix, b: Vector) -> list[float]:
    """Print a system's line, and give the ratio of the times at each of HiGHS's tolerances."""
    small = systems.grid_flow(2_000)  # loads the libraries for sparse systems
    ours = measure(a, b, warm_up=small)
    rivals = [solvers.highs_runs(a, b, _METHODS, _LIMIT_SECONDS, each) for each in _TOLERANCES]
    result = ours.result
    judge, optimum = _least_norm(a, b, result, rivals[0].norm)
    if ours.solved:
        systems.check_value("rowmesh", a, b, result.x, "l1", optimum)

    def error(norm: float) -> str:
        return f"{abs(norm / optimum - 1):.0e}"

    ratios = [ours.seconds / rival.seconds for rival in rivals]
    cells = [f"{digits(ours.seconds, 3)} s", str(result.status), str(result.polished)]
    cells.append("no x" if result.x is None else error(np.abs(result.x).sum()))
    for rival, ratio in zip(rivals, ratios, strict=True):
        cells += [f"{digits(rival.seconds, 3)} s", error(rival.norm), digits(ratio, 2)]
    row(name, *cells, judge)
    return ratios


def textbook() -> None:
    titles = [title for each in _TOLERANCES for title in (f"HiGHS at {each:g}", "Error", "Ratio")]
    heading("System", "rowmesh", "Status", "Polished", "Error", *titles, "Errors judged by")
    ratios = [_compare(name, *make()) for name, make in TEXTBOOK.items()]
    means = map(statistics.geometric_mean, zip(*ratios, strict=True))
    cells = [cell for mean in means for cell in ("", "", digits(mean, 2))]
    row("Geometric mean", "", "", "", "", *cells, "")
