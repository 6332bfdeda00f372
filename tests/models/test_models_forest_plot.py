"""What --plot draws for a model that has ratios."""

import numpy as np
import pytest

from rowmesh.output import plot
from support.admissions import admissions, solved
from support.pooled_models import assert_close, by_statsmodels

# matplotlib warns when a layout collapses or an axis has nothing to show.
pytestmark = pytest.mark.filterwarnings("error")

TABLES = admissions()


class Forest:
    """For each line from the top, by its name: the `marks`, `intervals` and `texts` beside it."""

    def __init__(self, figure):
        (self.axes,), self.title = figure.axes, figure.get_suptitle()
        names = self._labels(self.axes)
        texts = self._labels(self.axes.child_axes[0])
        self.texts = {names[height]: texts[height] for height in sorted(names, reverse=True)}
        self.marks, self.intervals, self.uprights = {}, {}, []
        for x, y in (line.get_data() for line in self.axes.lines):
            if len(set(y)) == 1:
                (self.marks if len(x) == 1 else self.intervals)[names[y[0]]] = list(x)
            elif len(x):
                self.uprights.append(x[0])

    @staticmethod
    def _labels(axes):
        return {label.get_position()[1]: label.get_text() for label in axes.get_yticklabels()}


@pytest.fixture
def draw(tmp_path, monkeypatch):
    """Fit a model, write its picture, and give back what that holds."""
    figures, save = [], plot.save
    monkeypatch.setattr(plot, "save", lambda *given: (figures.append(given[0]), save(*given)))

    def draw(formula, family="binomial", tables=TABLES, **options):
        solved(tables, formula, family, plot=tmp_path / "forest.svg", **options)
        assert "<svg" in (tmp_path / "forest.svg").read_text()
        return Forest(figures[-1])

    return draw


@pytest.mark.parametrize(
    ("outcome", "family", "noun"), [("died", "binomial", "odds"), ("visits", "poisson", "rate")]
)
def test_each_ratio_is_drawn_with_its_interval(draw, outcome, family, noun):
    forest = draw(f"{outcome} ~ ward + age", family, reference="ward=B", errors="robust")
    formula = f"{outcome} ~ C(ward, Treatment('B')) + age"
    expected = by_statsmodels(TABLES, formula, family, errors="robust")
    assert list(forest.texts) == ["ward[B]", "ward[A]", "ward[C]", "age"]
    assert (forest.marks["ward[B]"], forest.texts["ward[B]"]) == ([1], "reference")
    assert list(forest.intervals) == ["ward[A]", "ward[C]", "age"]
    ratios, intervals = np.exp(expected.params)[1:], np.exp(expected.conf_int().to_numpy())[1:]
    left, right = forest.axes.get_xlim()
    for name, ratio, (low, high) in zip(forest.intervals, ratios, intervals, strict=True):
        assert_close(forest.marks[name] + forest.intervals[name], [ratio, low, high])
        assert forest.texts[name] == f"{ratio:#.3g} ({low:#.3g} to {high:#.3g})"
        assert left < low < high < right
    assert (forest.axes.get_xscale(), forest.axes.get_xlabel()) == ("log", f"{noun} ratio")
    assert forest.uprights == [1]


def test_the_title_names_the_event_and_the_subgroup(draw):
    rows = sum((table.age >= 65).sum() for table in TABLES)
    assert (
        draw("sex ~ bmi", where="age >= 65").title
        == f"sex = M, fitted on {rows} rows with age >= 65"
    )


def test_a_penalised_model_has_no_intervals(draw):
    forest = draw("died ~ age + sex", alpha=0.2)
    assert (forest.marks["sex[M]"], forest.intervals) == ([1], {})
    assert "interval" not in forest.axes.get_title()


def test_collinear_terms_get_no_mark(draw):
    forest = draw("died ~ age + I(2 * age) + bmi")
    assert (list(forest.marks), forest.texts["age"]) == (["bmi"], "collinear")


def test_of_many_terms_those_furthest_from_one_are_drawn(draw):
    table = {"town": [f"t{n:02}" for n in range(50)] * 4, "cases": [*range(100, 150)] * 4}
    forest = draw("cases ~ town", "poisson", table)
    assert list(forest.intervals) == [f"town[t{n}]" for n in range(10, 50)]
    assert "40 rate ratios furthest from 1" in forest.axes.get_title()
    assert forest.texts.get("town[t00]") == "reference"


def test_a_ratio_beyond_the_range_of_numbers_leaves_room_for_the_others(draw):
    forest = draw("died ~ I(age / 1e6) + bmi")
    left, right = forest.axes.get_xlim()
    assert 1e-8 < left < forest.marks["bmi"][0] < forest.marks["I(age / 1000000)"][0] < right < 1e8


def test_names_are_not_read_as_mathematics(draw):
    tables = [table.rename(columns={"age": r"$\oops$", "died": "$x^$"}) for table in TABLES]
    forest = draw(r"`$x^$` ~ .", tables=[table[["$x^$", r"$\oops$"]] for table in tables])
    assert list(forest.marks) == [r"$\oops$"]
    assert forest.title.startswith("$x^$,")
