"""Columns from the arrays of NumPy, pandas and Arrow. What has a type keeps it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.files.common import numerals
from rowmesh_peer.files.common.names import listing, tidy
from rowmesh_peer.files.records import dates
from rowmesh_peer.files.records.cells import AS_CATEGORY, Style, interpret
from rowmesh_peer.files.records.table import Column, Kind, Note, coded, measured, unusable

_NOT_PLAIN = "holds complex numbers or something else other than real numbers, dates and text"


def _from_numpy(array: NDArray[Any], style: Style) -> Column:
    kind, masked, array = array.dtype.kind, np.ma.getmaskarray(array), np.ma.getdata(array)
    long = kind in "iu" and array.size and max(int(array.max()), -int(array.min())) >= 2**53
    if kind in "OUT" or long:  # a float cannot tell such long identifiers apart
        places: dict[object, int] = {}
        with suppress(TypeError):  # a cell such as a list has no hash
            cells = np.ma.array(array, mask=masked).tolist() if masked.any() else array.tolist()
            codes = [places.setdefault(cell, len(places)) for cell in cells]
            return interpret(list(places), np.array(codes, np.int64), style)
    elif kind in "biuf":
        values = np.where(masked, np.nan, array) if masked.any() else array
        return measured(style.without_codes(np.ascontiguousarray(values, np.float64)))
    elif kind in "Mm":
        days = np.where(masked, np.nan, (array - dates.EPOCH if kind == "M" else array) / dates.DAY)
        made = Kind.DATES if kind == "M" else Kind.DURATIONS
        return Column(made, style.without_codes(days, made))
    return unusable(array.size, _NOT_PLAIN)


def _ordered(column: Column, ordered: bool) -> Column:
    """A category, with a note if it has an order of its own that sorting would change."""
    category = column.category or column
    if not ordered or list(category.labels) == sorted(category.labels, key=numerals.level_order):
        return column
    note = Note("has an order of its own, which is not used: its levels are sorted", 1 << 62)
    category = replace(category, notes=(*category.notes, note))
    return replace(column, category=category) if column.category else category


def _from_pandas(series: Any, style: Style) -> Column:
    if series.dtype.name == "category":
        codes = series.cat.codes.to_numpy(np.int64)
        column = interpret(series.cat.categories.tolist(), codes, style, declared=True)
        return _ordered(column, series.cat.ordered)
    if hasattr(series.dtype, "pyarrow_dtype"):
        return _from_arrow(series.array.__arrow_array__(), style)
    if getattr(series.dtype, "tz", None):
        series = series.dt.tz_convert(None)
    if series.dtype.kind in "biufcMm":
        filled = (
            series.fillna(series.dtype.type(0)) if hasattr(series.dtype, "na_value") else series
        )
        return _from_numpy(np.ma.array(filled.to_numpy(), mask=series.isna().to_numpy()), style)
    with suppress(TypeError, NotImplementedError):
        codes, distinct = series.factorize()
        return interpret(distinct.tolist(), np.asarray(codes, np.int64), style)
    return unusable(len(series), _NOT_PLAIN)


def _masked(column: Any, kind: str) -> Any:
    """Arrow's numbers as a masked array of this type. Its own `to_numpy` would import pandas."""

    def values(array: Any, kind: str) -> NDArray[Any]:
        chunks = (each.cast(kind) for each in getattr(array, "chunks", [array]) if len(each))
        size = np.dtype(kind).itemsize
        parts = [np.frombuffer(c.buffers()[1], kind, len(c), size * c.offset) for c in chunks]
        return np.concatenate([np.zeros(0, kind), *parts])

    mask = values(column.is_null(), "int8") if column.null_count else False
    return np.ma.array(values(column, kind), mask=mask)


def _from_arrow(column: Any, style: Style) -> Column:
    from pyarrow import ArrowException, types

    kind, declared = column.type, types.is_dictionary(column.type)
    if types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
        return _from_numpy(column.to_numpy(), style)
    if types.is_integer(kind):
        return _from_numpy(_masked(column, str(kind)), style)
    if types.is_floating(kind) or types.is_boolean(kind):
        return _from_numpy(_masked(column, "float64"), style)
    with suppress(ArrowException):
        if not (types.is_nested(kind) or "binary" in str(kind)):
            cells = column.dictionary_encode().combine_chunks()
            codes = _masked(cells.indices, "int64").filled(-1)
            made = interpret(cells.dictionary.to_pylist(), codes, style, declared=declared)
            return _ordered(made, declared and kind.ordered)
    return unusable(len(column), _NOT_PLAIN)


def _labelled(column: Column, labels: Mapping[str, str], style: Style) -> Column:
    """A column whose values have names. If all have one, it is a category."""
    codes, places = column.as_levels()
    names = [code and tidy(labels.get(code, code)) for code in codes]
    levels = [None if name in (style.options.missing or ()) else name for name in names]
    category = coded(levels, places)
    column = replace(column, values=np.where(np.isnan(category.values), np.nan, column.values))
    named = [bool(level and code in labels) for code, level in zip(codes, levels, strict=True)]
    if column.kind is Kind.TEXT or named == list(map(bool, levels)):
        key = listing(f"{c} = {n}" for c, n in compress(zip(codes, levels, strict=True), named))
        rarest = int(np.unique(places, return_counts=True)[1].min(initial=len(places)))
        note = Note(f"has labels, and is read as their codes: {key}", rarest)  # as an outcome
        return _ordered(replace(column, category=category, declared=True, notes=(note,)), True)
    rows = int(np.count_nonzero(np.array(named)[places]))
    advice = f"list any that mean a missing value in --missing, or {AS_CATEGORY}"
    note = Note(f"has labels for only some values, and is read as numbers; {advice}", rows)
    return replace(column, category=category, notes=(note,)) if rows else column


def column_of(array: Any, style: Style, labels: Mapping[str, str] | None = None) -> Column:
    """`labels` are the names that a statistics program gives to the column's values."""
    arrow = hasattr(array, "num_chunks")
    read = _from_arrow if arrow else _from_pandas if hasattr(array, "iloc") else _from_numpy
    return _labelled(read(array, style), labels, style) if labels else read(array, style)
