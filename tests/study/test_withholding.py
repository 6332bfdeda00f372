"""What a cohort's table withholds cannot be worked out from all that it shows."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import rowmesh
from rowmesh_peer.errors import InputError, Refusal
from rowmesh_peer.protocol.model import queries as q
from support.owners import LyingRoot, Study, patients


def described(table, least, columns):
    options = {"transport": "memory", "peers": 3, "min_level_rows": least}
    result = rowmesh.describe(table, columns=columns, by="group", **options)
    assert result.status == "solved", result.message
    return result.cells


def table_of(counts, gaps=None):
    """Rows with these counts of each level in each group, and so many in each without a level."""
    rows = [(f"L{i}", f"G{j}") for (i, j), n in np.ndenumerate(counts) for _ in range(n)]
    rows += [(None, f"G{j}") for j, n in enumerate(() if gaps is None else gaps) for _ in range(n)]
    return pd.DataFrame(rows, columns=["kind", "group"])


def true_count(table, cell):
    part = table if cell.group is None else table[table.group == cell.group]
    if cell.column is None:
        return len(part)
    values = part[cell.column]
    return values.count() if cell.level is None else (values.astype(str) == cell.level).sum()


def exposed(cells, table, least):
    """The small counts of levels and groups that have one possible value, given all the cells.

    The unknowns are each column's rows of each level, or of none, in each group. The reader also
    knows that a group which is listed, or a level whose total is withheld, is not empty.
    """
    groups = [cell.group for cell in cells if cell.column is None and cell.group]
    lines = list(dict.fromkeys((cell.column, cell.level) for cell in cells if cell.column))
    unknowns = list(itertools.product(lines, groups))

    def adding(column, group, wanted=lambda level: True):
        return np.array(
            [c == column and group in (None, g) and wanted(k) for (c, k), g in unknowns], float
        )

    def row_of(cell):
        if cell.column is None:
            return adding(lines[0][0], cell.group)
        return adding(cell.column, cell.group, lambda k: bool(k) and cell.level in (None, k))

    known = []
    for cell in cells:
        if cell.count is not None:
            known.append((row_of(cell), cell.count, cell.count))
        elif cell.column is None or cell.group is None:
            known.append((row_of(cell), 1, np.inf))
        if cell.missing is not None:
            gaps = adding(cell.column, cell.group, lambda level: level is None)
            known.append((gaps, cell.missing, cell.missing))
    for column, group in itertools.product(dict(lines), groups):
        known.append((adding(column, group) - adding(lines[0][0], group), 0, 0))
    constraint = LinearConstraint(*map(np.array, zip(*known, strict=True)))

    def extreme(cost):
        found = milp(cost, constraints=constraint, integrality=1, bounds=Bounds(0, np.inf))
        assert found.success, "the table contradicts itself"
        return abs(round(found.fun))

    small = []
    for cell in cells:
        count = true_count(table, cell)
        assert cell.count in (None, count)
        if 0 < count < least and (cell.level or not cell.column):
            small.append((cell, count))
    return [c for c, n in small if all(extreme(sign * row_of(c)) == n for sign in (1, -1))]


STRUCTURED = {
    "one small cell": [[1, 20], [30, 40]],
    "a diagonal": [[1, 0, 0], [0, 20, 0], [0, 0, 30]],
    "zeros beside it": [[2, 0, 9], [0, 20, 9], [9, 9, 0]],
    "two blocks": [[1, 9, 0, 0], [9, 9, 0, 0], [0, 0, 9, 9], [0, 0, 9, 2]],
    "a bridge": [[9, 9, 1, 0], [9, 9, 0, 0], [0, 0, 9, 9], [0, 0, 9, 9]],
    "a small level": [[1, 0, 1], [20, 20, 20], [30, 30, 30]],
    "a small group": [[1, 20, 20], [0, 20, 20]],
    "two levels of one": [[1, 0], [0, 1], [20, 20]],
    "all ones": [[1] * 4] * 4,
    "one level": [[1, 20, 30]],
    "one group": [[1], [20], [30]],
    "a staircase": [[9, 1, 0], [0, 9, 1], [0, 0, 9]],
}


@pytest.mark.parametrize("least", [3, 5])
@pytest.mark.parametrize("name", STRUCTURED)
def test_no_small_cell_of_a_structured_table_can_be_worked_out(name, least):
    table = table_of(STRUCTURED[name])
    assert not exposed(described(table, least, ["kind"]), table, least)


def test_the_reader_would_find_a_cell_that_was_withheld_alone():
    table = table_of(STRUCTURED["one small cell"])
    cells = described(table, 1, ["kind"])
    cells = [replace(c, count=None) if c.count == 1 else c for c in cells]
    assert [(cell.level, cell.group) for cell in exposed(cells, table, 3)] == [("L0", "G0")]


def test_a_small_cell_costs_four_and_a_table_without_one_is_whole():
    for corner, withheld in ((2, 4), (3, 0), (0, 0)):
        cells = described(table_of([[corner, 9, 12], [10, 11, 13], [20, 30, 40]]), 3, ["kind"])
        assert sum(cell.count is None for cell in cells) == withheld


def test_a_small_cell_of_a_column_with_gaps_cannot_be_worked_out():
    table = table_of([[1, 8, 20], [0, 0, 20]], gaps=[10, 5, 5])
    assert not exposed(described(table, 3, ["kind"]), table, 3)


def random_table(seed, gaps):
    draw = np.random.default_rng(seed)
    shape = draw.integers(2, 5, 2)
    counts = draw.choice([0, 0, 1, 1, 2, 4, 7, 15, 30], shape)
    counts[draw.integers(shape[0]), draw.integers(shape[1])] += 15
    table = table_of(counts, draw.choice([0, 1, 6], shape[1]) * gaps)
    table["flag"] = (draw.random(len(table)) < draw.choice([0.05, 0.5])).astype(int)
    return table, int(draw.choice([3, 5])), draw


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "first", [pytest.param(s, marks=[pytest.mark.slow] * (s > 0)) for s in range(0, 240, 20)]
)
def test_no_small_cell_of_a_random_table_can_be_worked_out(first, gaps):
    for seed in range(first, first + 20):
        table, least, _ = random_table(seed, gaps)
        assert not exposed(described(table, least, ["kind", "flag"]), table, least), seed


@pytest.mark.parametrize(
    "first", [pytest.param(s, marks=[pytest.mark.slow] * (s > 0)) for s in range(0, 200, 25)]
)
def test_a_mean_of_few_values_cannot_be_had_from_the_others(first):
    """The means that are shown fix only the sum of the other groups' values."""
    for seed in range(first, first + 25):
        table, least, draw = random_table(seed, True)
        table["size"] = np.where(table.kind.isna(), np.nan, draw.normal(size=len(table)))
        sizes = table.groupby("group")["size"].count()
        cells = {c.group: c for c in described(table, least, ["size"]) if c.column}
        hidden = sizes[[n > 0 and cells[group].mean is None for group, n in sizes.items()]]
        assert set(sizes[sizes.between(1, least - 1)].index) <= set(hidden.index), seed
        assert all(cells[group].sd is None for group in hidden.index)
        if (hidden < least).any():
            assert len(hidden) > 1 and hidden.sum() > least, seed


def with_a_lone_patient():
    tables = patients()
    tables[1] = tables[1][(tables[1].ward != "C") | (tables[1].ward == "C").cumsum().eq(1)]
    return tables


def test_an_owners_lone_value_in_a_group_never_reaches_the_root():
    """Not even if all the other owners subtract their own sums."""
    tables = with_a_lone_patient()
    others, own = pd.concat(tables[::2]), tables[1].groupby("ward").age.sum()
    for least in (1, 3):
        study = Study(tables, allowed=None, min_level_rows=least)
        liar = LyingRoot.of(study, study.job(columns=["age"], by="ward"))
        liar.agree()
        liar.ask(q.CellCounts(8), 20)
        sums = liar.ask(q.CellMoments(np.zeros(5)))[0]
        seen = sums[:3] - others.groupby("ward").age.sum()
        # The smaller of its other wards goes with the lone value, as its total is told.
        np.testing.assert_allclose(seen, own * ([1, 1, 1] if least == 1 else [0, 1, 0]), atol=1e-8)


def test_a_mean_that_lacks_an_owners_values_is_withheld_and_the_others_are_right():
    tables = with_a_lone_patient()
    result = Study(tables, allowed=None).describe(columns=["age"], by="ward")
    means, table = {c.group: c.mean for c in result.cells if c.column}, pd.concat(tables)
    expected = {None: table.age.mean(), "A": None, "B": table.age[table.ward == "B"].mean()}
    assert means == pytest.approx(expected | {"C": None})
    assert "A figure is withheld" in result.summary()


@pytest.mark.parametrize(
    "values", [[61.5, 72.5], [5.0] * 100 + [987.0]], ids=["few", "one differs"]
)
def test_an_owner_withholds_a_column_that_would_show_its_values(values):
    tables = patients()
    tables[2]["age"] = pd.Series(values)
    (cell,) = (c for c in Study(tables, allowed=None).describe(columns=["age"]).cells if c.column)
    assert (cell.count, cell.mean, cell.sd) == (330 + len(values), None, None)


def test_a_rare_level_that_the_analyst_has_guessed_is_not_counted():
    tables = patients()
    tables[1].loc[0, "ward"] = "D"
    study = Study(tables, allowed=None)
    job = study.job(columns=["ward"])
    guessed = replace(job.cohort.variables[0], levels=("A", "B", "C", "D"))
    liar = LyingRoot.of(study, replace(job, cohort=replace(job.cohort, variables=(guessed,))))
    with pytest.raises(Refusal, match="a level that no owner has named"):
        liar.agree()


def test_a_job_that_withholds_less_than_an_owner_asks_is_refused():
    job = Study(patients(), allowed=None).job(columns=["ward"], min_level_rows=1)
    with pytest.raises(InputError, match="not held to its --min-level-rows"):
        Study(patients(), allowed=None, min_level_rows=4).start(job)
