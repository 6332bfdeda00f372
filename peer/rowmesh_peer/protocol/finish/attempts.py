"""Trying a finish again with more care against rounding."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.pairs import moduli
from rowmesh_peer.protocol.finish.sums import Ending, Program, Stuck, Sums, solved

# Passes of Sinkhorn's scaling, of the rows and then the columns.
_BALANCING_PASSES = 3
# An answer that misses the tolerance by less than this factor is measured once more at the end.
_NEAR = 1e3


def persist(
    sums: Sums, finish: Callable[[bool], Program[Ending]], enforced: bool
) -> Program[Ending]:
    """`finish(careful)`: in double precision, and then in double-double with the rows rescaled.

    Rounding elsewhere in x may excuse a row only at the end, when no contradiction has been found.
    """
    reason, later = "", [_by_columns, _by_terms, _leniently]
    for prepare in [_as_it_is, *(later if enforced and not sums.job.private else [_precisely])]:
        try:
            if prepare is not _leniently or sums.objected:
                yield from prepare(sums)
                return (yield from finish(sums.precise))
        except Stuck as stuck:
            if stuck.final:
                raise
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            reason = str(error)
        finally:
            sums.precise = sums.lenient = False
    if ending := (yield from second_look(sums, lenient=sums.objected or not reason)):
        return ending
    raise Stuck(reason)


def _as_it_is(sums: Sums) -> Program[None]:
    yield from ()


def _precisely(sums: Sums) -> Program[None]:
    """The one later attempt where rows cannot be rescaled."""
    sums.precise = sums.lenient = True
    yield from ()


def _by_columns(sums: Sums) -> Program[None]:
    sums.precise = True
    for _ in range(_BALANCING_PASSES):
        yield from sums.measure_scales(_centred(1 / sums.scales.divisors))


def _leniently(sums: Sums) -> Program[None]:
    sums.lenient = True
    yield from sums.measure_scales()
    yield from _by_columns(sums)


def _by_terms(sums: Sums) -> Program[None]:
    """With the best x as the columns' units, each row is balanced as it is judged."""
    sums.precise, lengths = True, sums.scales.divisors
    size_of = moduli if sums.job.paired else np.abs
    sizes = lengths * size_of(sums.best[0].x) if sums.best else np.zeros(lengths.size)
    sizes[sizes == 0] = sizes[sizes > 0].min(initial=sizes.max() or 1.0)
    yield from sums.measure_scales(_centred(sizes / lengths))


def _centred(units: Vector) -> Vector:
    return np.clip(units / math.sqrt(units.max()) / math.sqrt(units.min()), 1e-50, 1e50)


def second_look(sums: Sums, *, lenient: bool) -> Program[Ending | None]:
    """The last resort: put the best x so far to the proof, measured in double-double."""
    if sums.unpolished or sums.job.model or not sums.best:
        return None
    best, assessment = sums.best
    if assessment.estimated or not assessment.error <= _NEAR * sums.job.tol:
        return None
    sums.lenient = lenient
    try:
        # An exact sum needs the size of ν, which has changed if the rows were rescaled.
        tag = (yield from sums.probe(best.x, base=best.tag)).tag
        evaluation = yield from sums.probe(best.x, base=tag, precise=True)
        evaluation = replace(evaluation, gain=best.gain)
        passed = yield from sums.certifies(evaluation)
    except FloatingPointError:
        return None
    finally:
        sums.lenient = False
    clean = sums.significant(best.x) == np.count_nonzero(best.x)
    return solved(evaluation, polished=clean) if passed else None
