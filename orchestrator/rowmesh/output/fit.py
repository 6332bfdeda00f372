"""The picture of a fit: its coefficients, or a forest plot of its ratios."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from rowmesh.job.fit_result import RATIOS, CrossValidation, FitResult
from rowmesh.output import plot
from rowmesh_peer.arrays import Indices
from rowmesh_peer.files import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TERMS = 40
_NAME_LENGTH = 44
# A ratio further from 1 than this is drawn here, so that the others keep some room.
_LARGEST_RATIO = 1e6


def draw_fit(path: str, result: FitResult) -> None:
    plot.check_plot(path)
    lines = min(len(result.terms), _MOST_TERMS)
    lines += len(dict(_references(result))) * (result.ratio is not None)
    figure = plot.new_figure(13 if result.cv else 8, max(3.5, 1.5 + 0.25 * lines))
    first, *others = figure.subplots(1, 3 if result.cv else 1, squeeze=False)[0]
    (_coefficients if result.ratio is None else _forest)(first, result)
    if result.cv and result.alpha:
        _errors(others[0], result.cv)
        _path(others[1], result, result.cv)
        for axes in others:
            axes.set(xscale="log", xlabel="alpha")
            axes.axvline(result.alpha, color=plot.ORANGE, label=f"chosen: {result.alpha:.3g}")
            plot.tidy(axes)
        others[0].legend(frameon=False)
    event = "" if result.event in (None, "1", "True") else f" = {result.event}"
    title = f"{_short(result.outcome + event)}, fitted on {result.rows:,} rows"
    title += f" with {_short(result.where)}" if result.where else ""
    title += f", with the penalty {result.alpha:.3g}" if result.alpha else ""
    figure.suptitle(title, fontweight="bold", **plot.PLAIN)
    plot.save(figure, path)


def _slopes(result: FitResult) -> slice:
    """The intercept is left out, since it would often dwarf the rest."""
    return slice(int(result.terms[0] == "intercept" and len(result.terms) > 1), None)


def _short(name: str) -> str:
    name = printable(name)
    return name if len(name) <= _NAME_LENGTH else name[: _NAME_LENGTH - 1] + "…"


def _shown(result: FitResult) -> tuple[Indices, bool]:
    """The places of the terms with the largest coefficients, in order, and whether that is all."""
    assert result.coef is not None
    places = np.arange(len(result.terms))[_slopes(result)]
    largest = np.argsort(-np.abs(result.coef[places]), kind="stable")[:_MOST_TERMS]
    return np.sort(places[largest]), largest.size == places.size


def _references(result: FitResult) -> Iterator[tuple[int, str]]:
    """For each category whose own terms are shown: the first one's place, and the reference."""
    shown = _shown(result)[0]
    for block, places in result._model.places() if result._model else ():
        category, *others = block.variables
        own = shown[(places.start <= shown) & (shown < places.stop)]
        if category.levels and own.size and not (others or block.full):
            yield int(own[0]), f"{category.name}[{category.levels[0]}]"


def _forest(axes: Axes, result: FitResult) -> None:
    """Each ratio and its interval on a logarithmic axis, with the figures at the right."""
    assert result.ratio is not None
    (shown, is_all), references = _shown(result), dict(_references(result))
    ends = [each for each in (result.ratio_lower, result.ratio_upper) if each is not None]
    lines: list[tuple[str, str]] = []
    for place in shown:
        if place in references:
            axes.plot(1, -len(lines), "s", color=plot.GREY, markerfacecolor="white")
            lines.append((references[place], "reference"))
        text = "collinear"
        if result.terms[place] not in result.collinear:
            figures = [each[place] for each in (result.ratio, *ends)]
            ratio, *interval = np.clip(figures, 1 / _LARGEST_RATIO, _LARGEST_RATIO)
            axes.plot(interval, [-len(lines)] * len(interval), color=plot.BLUE)
            axes.plot(ratio, -len(lines), "s", color=plot.BLUE)
            text = _in_words(figures)
        lines.append((result.terms[place], text))
    heights, noun = -np.arange(len(lines)), RATIOS[result.family]
    axes.axvline(1, color=plot.GREY, linewidth=1)
    axes.set_yticks(heights, [_short(name) for name, _ in lines], **plot.PLAIN)
    beside = axes.secondary_yaxis("right")
    beside.set_yticks(heights, [text for _, text in lines])
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    title = f"{noun.capitalize()}s" if is_all else f"The {shown.size} {noun}s furthest from 1"
    title += ", with 95% confidence intervals" * bool(ends)
    axes.set(title=title, xlabel=noun, xscale="log", ylim=(0.5 - len(lines), 0.5))
    _label_ratios(axes)
    plot.tidy(axes)


def _in_words(figures: Sequence[float]) -> str:
    """A ratio and any interval, to three digits, or as many as it takes to tell them from 1."""
    distance = max(abs(each - 1) for each in figures)
    digits = min(8, 2 - math.floor(math.log10(distance))) if 0 < distance < 0.01 else 3
    ratio, *ends = (f"{each:#.{digits}g}".removesuffix(".") for each in figures)
    return f"{ratio} ({' to '.join(ends)})" if ends else ratio


def _label_ratios(axes: Axes) -> None:
    """Put plain numbers on the axis, as many as fit, where powers of ten would be too few."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    decades = np.ptp(np.log10(axes.get_xlim()))
    steps = (1.0, 2.0, 5.0) if decades < 3.5 else (1.0,)
    axes.xaxis.set_major_locator(
        MaxNLocator(4, steps=[1, 2, 5, 10]) if decades < 0.8 else LogLocator(subs=steps)
    )
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter("{x:g}")


def _coefficients(axes: Axes, result: FitResult) -> None:
    assert result.coef is not None
    shown, is_all = _shown(result)
    heights = -np.arange(shown.size)
    title = "Coefficients" if is_all else f"The {shown.size} largest coefficients"
    if result.lower is not None and result.upper is not None:
        axes.hlines(heights, result.lower[shown], result.upper[shown], color=plot.BLUE)
        title += ", with 95% confidence intervals"
    axes.axvline(0, color=plot.GREY, linewidth=1)
    axes.plot(result.coef[shown], heights, "o", color=plot.BLUE)
    names = [_short(result.terms[place]) for place in shown]
    axes.set_yticks(heights, names, **plot.PLAIN)
    axes.set(title=title, ylim=(0.5 - shown.size, 0.5))
    plot.tidy(axes)


def _errors(axes: Axes, cv: CrossValidation) -> None:
    low, high = cv.errors - cv.stderr, cv.errors + cv.stderr
    axes.fill_between(cv.alphas, low, high, color=plot.BLUE, alpha=0.2, label="± standard error")
    axes.plot(cv.alphas, cv.errors, color=plot.BLUE)
    axes.set(title=f"Error in {cv.folds} folds", ylabel="mean squared error")


def _path(axes: Axes, result: FitResult, cv: CrossValidation) -> None:
    axes.plot(cv.alphas, cv.coef[:, _slopes(result)], color=plot.BLUE, linewidth=1)
    axes.set(title="The path", ylabel="coefficient")
