"""The picture of one job: its solution, its network and, if it took long, its convergence.

matplotlib is an extra, so it is imported only when drawing. Figures are built directly, never
through pyplot, so drawing needs no display and leaves the caller's own figures alone.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rowmesh_peer.arrays import Dense, Indices, Vector
from rowmesh_peer.errors import InputError, require
from rowmesh_peer.files import atomic_write, check_writable
from rowmesh_peer.protocol.model.history import Sample
from rowmesh_peer.protocol.model.job import Job

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Graph = tuple[tuple[int, ...], ...]

EXTENSIONS = (".png", ".svg", ".pdf")
# These four stay distinct under the common kinds of colour blindness.
COLOURS = BLUE, ORANGE, GREEN, PINK = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
GREY = "#777777"
DOTS_PER_INCH = 110

# Names come from users' files: a dollar sign in one is a dollar sign, not mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
NAME_LENGTH = 16

# Fewer measurements make no curve, as when the finish ends at once, so that panel is left out.
FEWEST_SAMPLES = 5

# Beyond these counts the marks would run together, so fewer or plainer ones are drawn.
MOST_MARKED_SAMPLES = 60
MOST_NAMED_COLUMNS = 30
MOST_STEMS = 300
MOST_BARS = 1_000
MOST_NAMED_PEERS = 16
MOST_LINKS = 4_000

# A logarithmic axis has no zero, so values at or below this are drawn here, as triangles.
FLOOR = 1e-17
LAYOUT_PASSES = 50


def check_plot(path: str) -> None:
    """Refuse now what would otherwise fail only after the solve."""
    if Path(path).suffix.lower() not in EXTENSIONS:
        raise InputError(f"--plot {path}: the file's name must end in {', '.join(EXTENSIONS)}")
    require("matplotlib", "plot", "--plot")
    check_writable(path)


def proof_measures(job: Job, status: str) -> tuple[tuple[str, ...], float | None]:
    """The figures that a job's status rests on, and the limit that they are held to, if any."""
    if status == "inconsistent":
        # No x has a gap. Under --sigma the limit is σ / ‖b‖, and only the peers know ‖b‖.
        return ("residual",), None if job.problem.loss.radius else job.tol
    return job.problem.proof_measures, job.tol


def draw(
    path: str,
    *,
    status: str,
    x: Vector,
    names: Sequence[str] | None,
    history: Sequence[Sample],
    peers: Sequence[tuple[str, int]],
    graph: Graph,
    tol: float | None,
    measures: Sequence[str] = ("residual", "gap"),
    simulated: bool = False,
    states: Callable[[Axes, Axes], None] | None = None,
) -> None:
    """Save the picture. peers holds each one's name and rows, and graph their neighbours.

    `measures` names the figures of a sample to draw, and `tol` is their limit, if they have one.
    `states` draws two more panels, in a row above the rest.
    """
    check_plot(path)
    measured = sum(any(getattr(each, name) is not None for name in measures) for each in history)
    has_curve = measured >= FEWEST_SAMPLES
    inches = [3.5] * bool(states) + [7 if has_curve else 4.2]
    figure = new_figure(11, sum(inches))
    heights = (4, 3) if has_curve else (1,)
    bands = figure.add_gridspec(len(inches), height_ratios=inches)
    if states:
        pair = bands[0].subgridspec(1, 2)
        states(figure.add_subplot(pair[0]), figure.add_subplot(pair[1]))
    grid = bands[-1].subgridspec(len(heights), 2, width_ratios=(3, 2), height_ratios=heights)
    if has_curve:
        _convergence(figure.add_subplot(grid[0, 0]), history, measures, tol, simulated)
    _network(figure.add_subplot(grid[0, 1]), peers, graph)
    _solution(figure.add_subplot(grid[1, :] if has_curve else grid[0, 0]), x, names)
    rows = sum(count for _, count in peers)
    figure.suptitle(
        f"{status.replace('_', ' ').capitalize()}: "
        f"{_count(rows, 'equation')} in {_count(len(x), 'unknown')}",
        color=GREEN if status == "solved" else ORANGE,
        fontweight="bold",
        **PLAIN,
    )
    save(figure, path)


def new_figure(width: float, height: float) -> Figure:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8")
    axes.set_axisbelow(True)


def save(figure: Figure, path: str) -> None:
    with atomic_write(path) as file, warnings.catch_warnings():
        # A letter that the font lacks is drawn as a box, which says enough.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=DOTS_PER_INCH)


def _convergence(
    axes: Axes,
    history: Sequence[Sample],
    measures: Sequence[str],
    tol: float | None,
    simulated: bool,
) -> None:
    axes.set_title("Convergence")
    when = np.array([sample.seconds for sample in history])
    axes.set(xlabel="virtual " * simulated + "seconds", ylabel="relative size", yscale="log")
    if np.ptp(when) == 0:
        when = np.arange(1.0, len(when) + 1)
        axes.set_xlabel("measurement")
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    exact = np.zeros(len(when), dtype=bool)
    for label in measures:
        values = np.array([getattr(sample, label) for sample in history], dtype=float)
        colour = BLUE if label == "residual" else ORANGE
        known = np.isfinite(values)
        if known.any():
            sizes = np.maximum(np.abs(values[known]), FLOOR)
            marker = "o" if known.sum() <= MOST_MARKED_SAMPLES else ""
            axes.plot(when[known], sizes, marker=marker, markersize=4, color=colour, label=label)
            exact[known] |= sizes == FLOOR
    if exact.any():
        axes.plot(when[exact], np.full(exact.sum(), FLOOR), "v", color=GREY, label="zero")
    if tol is not None:
        axes.axhline(tol, color=GREY, linestyle="--", linewidth=1, label=f"tolerance {tol:g}")
    # A sample closes the stretch of time since the one before it.
    finishing = np.array([0, *(sample.stage == "finish" for sample in history), 0])
    for n, (first, end) in enumerate(np.flatnonzero(np.diff(finishing)).reshape(-1, 2)):
        span = when[max(first - 1, 0)], when[end - 1]
        axes.axvspan(*span, color=GREEN, alpha=0.1, linewidth=0, label=None if n else "finish")
    axes.legend(fontsize="small", loc="best", edgecolor="none")
    tidy(axes)


def _solution(axes: Axes, x: Vector, names: Sequence[str] | None) -> None:
    if not np.isfinite(x).any():
        axes.set_title("Solution")
        _say(axes, "no estimate")
        return
    label, x = ("|x|", np.abs(x)) if np.iscomplexobj(x) else ("x", x)
    x = np.where(np.isfinite(x), x, 0.0)
    support = np.flatnonzero(x)
    axes.set_title(f"Solution: {len(support):,} of {len(x):,} nonzero")
    axes.axhline(0, color=GREY, linewidth=0.8)
    if len(support) <= MOST_STEMS:
        axes.vlines(support + 1, 0, x[support], color=BLUE, linewidth=1.2)
        axes.plot(support + 1, x[support], "o", color=BLUE, markersize=4)
    else:
        # One bar spans the extremes of a run of columns, so no spike is lost.
        edges = np.linspace(0, len(x), min(len(x), MOST_BARS) + 1).astype(int)
        low = np.minimum(np.minimum.reduceat(x, edges[:-1]), 0)
        high = np.maximum(np.maximum.reduceat(x, edges[:-1]), 0)
        axes.stairs(high, edges + 0.5, baseline=low, fill=True, color=BLUE, linewidth=0.5)
    margin = max(0.5, 0.01 * len(x))
    axes.set(xlim=(1 - margin, len(x) + margin), xlabel="column", ylabel=label)
    axes.use_sticky_edges = False
    axes.margins(y=0.12)
    if len(x) > MOST_NAMED_COLUMNS:
        axes.xaxis.set_major_formatter("{x:,.0f}")
        if names:
            _name_largest(axes, x, names)
    elif names:
        labels = [_short(name) for name in names]
        slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        crowded = len(x) * max(map(len, labels)) > 100
        axes.set_xticks(range(1, len(x) + 1), labels, **PLAIN, **(slant if crowded else {}))
    else:
        axes.set_xticks(range(1, len(x) + 1))
    tidy(axes)


def _name_largest(axes: Axes, x: Vector, names: Sequence[str]) -> None:
    """Name the largest entries, passing over any whose label would meet an earlier one."""
    named: list[int] = []
    for j in np.argsort(-np.abs(x))[:MOST_NAMED_COLUMNS]:
        if x[j] and all(abs(j - k) > len(x) / 5 or (x[j] > 0) != (x[k] > 0) for k in named):
            named.append(j)
            axes.annotate(
                _short(names[j]),
                (j + 1, x[j]),
                xytext=(0, 9 if x[j] > 0 else -9),
                textcoords="offset points",
                ha="left" if j < 0.05 * len(x) else "right" if j > 0.95 * len(x) else "center",
                va="center",
                fontsize="small",
                **PLAIN,
            )


def _network(axes: Axes, peers: Sequence[tuple[str, int]], graph: Graph) -> None:
    from matplotlib.collections import LineCollection

    pairs = [(i, j) for i, neighbours in enumerate(graph) for j in neighbours if i < j]
    links = np.array(pairs, dtype=int).reshape(-1, 2)
    title = f"Network: {_count(len(peers), 'peer')}, {_count(len(links), 'link')}"
    if not peers:
        axes.set_title(title)
        _say(axes, "no peers")
        return
    places = _layout(len(peers), links)
    if len(links) > MOST_LINKS:
        links = np.random.default_rng(0).choice(links, MOST_LINKS, replace=False)
        title += f"\n({MOST_LINKS:,} drawn)"
    axes.set_title(title)
    strength = float(np.clip(12 / np.sqrt(len(links) + 1), 0.15, 1))
    axes.add_collection(
        LineCollection(list(places[links]), color=GREY, linewidth=1.2 * strength, alpha=strength)
    )
    rows = np.array([count for _, count in peers])
    areas = np.clip(2_500 / len(peers), 5, 220) * (0.3 + 0.7 * rows / max(rows.max(), 1))
    axes.scatter(places[:, 0], places[:, 1], s=areas, color=BLUE, linewidth=0, zorder=4)
    reach = 1.08
    if len(peers) <= MOST_NAMED_PEERS:
        reach = 1.4
        for (name, count), (across, up) in zip(peers, places, strict=True):
            outward = np.array([across, up]) if np.hypot(across, up) > 0.1 else np.array([0, -1])
            axes.annotate(
                f"{_short(name)}\n{_count(count, 'row')}",
                (across, up),
                xytext=tuple(outward / np.hypot(*outward) * (30, 25)),
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize="small" if len(peers) <= 8 else "x-small",
                bbox={"color": "white", "alpha": 0.7, "pad": 0},
                **PLAIN,
            )
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()


def _layout(m: int, links: Indices) -> Dense:
    """Places in the square from −1 to 1, about as far apart as the peers are in hops."""
    from scipy.sparse.csgraph import depth_first_order, shortest_path
    from scipy.spatial.distance import cdist

    if m == 1:
        return np.zeros((1, 2))
    adjacent = np.zeros((m, m))
    adjacent[links[:, 0], links[:, 1]] = adjacent[links[:, 1], links[:, 0]] = 1
    degrees = adjacent.sum(axis=1)
    hops = shortest_path(adjacent, unweighted=True)
    # Rings, paths, stars and dense graphs read best on a circle, in the order of a walk.
    angles = np.pi * (0.5 + 1 / m) - 2 * np.pi * np.arange(m) / m
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    if not np.isfinite(hops).all() or (m > 4 and degrees.mean() > m / 2):
        return circle
    if degrees.max() <= 2 or degrees.min() == m - 1:
        return circle[np.argsort(depth_first_order(adjacent, int(degrees.argmin()))[0])]
    if degrees.max() == len(links):
        return np.insert(_layout(m - 1, links[:0]), degrees.argmax(), 0, axis=0)
    # Classical scaling gives a first guess, and stress majorisation parts the peers that it merges.
    centring = np.eye(m) - 1 / m
    values, vectors = np.linalg.eigh(-0.5 * centring @ hops**2 @ centring)
    places = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1])) + 0.05 * circle
    for _ in range(LAYOUT_PASSES):
        pull = hops / np.maximum(cdist(places, places), 1e-9)
        places = (pull.sum(axis=1, keepdims=True) * places - pull @ places) / m
    places -= (places.max(axis=0) + places.min(axis=0)) / 2
    return np.asarray(places / np.abs(places).max())


def _say(axes: Axes, words: str) -> None:
    axes.text(0.5, 0.5, words, color=GREY, ha="center", va="center", transform=axes.transAxes)
    axes.set_axis_off()


def _short(name: str) -> str:
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= NAME_LENGTH else name[: NAME_LENGTH - 1] + "…"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
