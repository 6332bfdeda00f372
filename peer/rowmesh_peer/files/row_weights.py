"""The weights of a system's rows: where the option finds them, and which values are allowed."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.errors import InputError, Option, notify
from rowmesh_peer.files.common.coerce import narrowed
from rowmesh_peer.files.common.model import System
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.files.opening import split_spec
from rowmesh_peer.files.pairing import Labelled, is_among_columns
from rowmesh_peer.limits import MAX_MAGNITUDE

ROW_WEIGHTS = Option("row_weights")
IF_NO_WEIGHT = "give each row a weight above 0, or leave the row out of A and b too"


def names_a_column(given: object) -> bool:
    """Whether the option's value is a text that names no file, and so a column of A's table."""
    if not isinstance(given, str):
        return False
    path, _ = split_spec(given)
    return os.path.isdir(path) or not os.path.exists(path)


def with_weights(system: System, given: Labelled, weights: Vector) -> System:
    """The system with checked `weights`, which are the `given` ones in the order of its rows."""
    weights = narrowed(weights)
    if np.iscomplexobj(weights):
        raise InputError(
            f"{given.origin} holds complex numbers, but the rows' weights must be real"
        )
    system = replace(system, labels=system.labels or given.labels, row_weights=weights)

    def refuse(row: np.intp, problem: str) -> InputError:
        label = f" ({quote(system.labels[int(row)])})" if system.labels else ""
        return InputError(
            f"{given.origin}: the weight of row {row + 1}{label} is {weights[row]:g}, {problem}"
        )

    for row in np.flatnonzero(weights <= 0)[:1]:
        raise refuse(row, "but each must be above 0; to give a row no weight, leave it out")
    for row in np.flatnonzero(weights < 1 / MAX_MAGNITUDE)[:1]:
        raise refuse(row, f"which is below the limit of {1 / MAX_MAGNITUDE:g}; rescale the weights")
    sizes = _largest_in_rows(system.b[:, None])
    if not system.matrix_free:
        sizes = np.maximum(_largest_in_rows(system.matrix), sizes)
    for row in np.flatnonzero(weights * sizes > MAX_MAGNITUDE)[:1]:
        raise refuse(
            row, f"which takes the row beyond the limit of {MAX_MAGNITUDE:g}; rescale the weights"
        )
    names = None if system.matrix_free else system.names
    if given.name and names and is_among_columns(system.matrix, names, weights, given.name):
        notify(
            f"the rows' weights are also A's column {quote(given.name)}, which is taken as an "
            "unknown; to take it out of A, give the weights by that name alone"
        )
    if given.name and given.name.casefold() in ("sigma", "σ", "sd", "std", "stdev", "stddev"):
        notify(
            f"the column {quote(given.name)} is taken as the rows' weights; if it holds standard "
            "deviations, give 1/sigma instead"
        )
    return system


def stacked_weights(systems: Sequence[System]) -> Vector | None:
    """The weights of these systems' rows in turn, with 1 where they have none; None if none has."""
    if all(each.row_weights is None for each in systems):
        return None
    return np.concatenate(
        [np.ones(each.b.size) if each.row_weights is None else each.row_weights for each in systems]
    )


def _largest_in_rows(a: Matrix) -> Vector:
    """The largest size of a real or imaginary part in each row. A dense A is not copied."""
    if not isinstance(a, np.ndarray):
        return np.asarray(abs(a).max(axis=1).toarray()).ravel()
    parts = (a.real, a.imag) if np.iscomplexobj(a) else (a,)
    extremes = [(part.max(axis=1, initial=0.0), -part.min(axis=1, initial=0.0)) for part in parts]
    return np.asarray(np.max(extremes, axis=(0, 1)))
