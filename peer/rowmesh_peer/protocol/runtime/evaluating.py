"""A peer's side of the questions that decide a status: residuals, multipliers and objections."""

from collections.abc import Callable

import numpy as np

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.penalty import Absolute, Penalty
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job

# Sets of multipliers kept: a refinement's whole chain, and the set that it started from.
_KEPT_MULTIPLIERS = 32


class Evaluator:
    """Keeps this peer's part of each recent ν, by its tag. An answer of None is void."""

    def __init__(self, job: Job, penalty: Penalty, entropy: Callable[[int], bytes]) -> None:
        self._job, self._entropy = job, entropy
        self._weights = penalty.weights if isinstance(penalty, Absolute) else None
        self._kept: dict[int, Dense] = {}  # as pairs, to 32 digits

    def keep(self, tag: int, nu: Vector | Dense) -> None:
        self._kept.pop(tag, None)
        self._kept[tag] = compensated.pair(nu) if nu.ndim == 1 else nu
        if len(self._kept) > _KEPT_MULTIPLIERS:
            del self._kept[next(iter(self._kept))]

    def multipliers(self, tag: int) -> Vector | None:
        return self._kept[tag][0] if tag in self._kept else None

    def probe(self, rows: Rows, probe: q.Probe) -> q.Parts | None:
        """The parts are pairs if the probe is precise."""
        if probe.base and probe.base not in self._kept:
            return None
        if probe.retain in self._kept:
            self.keep(probe.retain, self._kept[probe.retain])
        x, precise, private = probe.x, probe.precise, self._job.private

        def times(v: Vector) -> Dense:
            return compensated.times(rows.a, v) if precise else compensated.pair(rows.times(v))

        def transposed(y: Dense) -> Dense:
            return compensated.transposed(rows.a, y) if precise else rows.transposed(y[0])

        fitted = times(x)
        r = compensated.add(compensated.pair(rows.b), -fitted)
        numbers = np.zeros((2, q.PROBE_NUMBERS))
        unmet = 0 if private else np.count_nonzero(rows.unmet(x, r[0], self._job.tol))
        numbers[0, :4] = *map(_square, (r[0], rows.scale * r[0], rows.scale * fitted[0])), unmet
        vectors = [transposed(rows.weigh(r))]
        if probe.tag:
            nu = rows.weigh(r) * probe.with_residual
            if probe.base:
                self.keep(probe.base, self._kept[probe.base])
                nu = compensated.add(nu, self._kept[probe.base])
            if probe.u is not None:
                nu = compensated.add(nu, rows.weigh(times(probe.u)))
            self.keep(probe.tag, nu)
            vectors.append(transposed(nu))
            numbers[:, 4] = compensated.dot(rows.b, nu) if precise else (rows.b @ nu[0], 0.0)
            apart = compensated.add(rows.weigh(r), -nu)[0]
            numbers[0, 5:7] = _square(nu[0] / rows.scale), _square(apart / rows.scale)
            if not private:  # these depend on how the rows are written, not on AᵀA alone
                numbers[0, 7] = np.abs(rows.b) @ np.abs(nu[0])
                if self._weights is not None and self._weights.all():
                    numbers[0, 8] = (rows.magnitudes(nu[0]) / self._weights).max()
        return numbers if precise else numbers[0], *vectors

    def terms(self, rows: Rows, query: q.Terms) -> q.Parts | None:
        if (split := self._split(rows, query.tag, query.cut)) is None:
            return None
        nu, specks = split
        numbers = np.array(
            [rows.b @ nu, np.abs(rows.b) @ rows.sizes(nu), _square(specks / rows.scale)]
        )
        return numbers, rows.transposed(nu), rows.magnitudes(nu)

    def veto(self, rows: Rows, veto: q.Veto) -> q.Parts:
        x, tol = veto.x, veto.tol or self._job.tol
        r = rows.b - (compensated.times(rows.a, x).sum(axis=0) if veto.lenient else rows.times(x))
        allowance = rows.rounding(x, veto.units) * (veto.lenient | (rows.sizes(rows.b) == 0))
        return self._objection(bool(rows.unmet(x, r, tol, allowance).any()))

    def doubt(self, rows: Rows, doubt: q.Doubt) -> q.Parts | None:
        if (split := self._split(rows, doubt.tag, doubt.cut)) is None:
            return None
        terms = rows.magnitudes(split[0])
        spread = np.abs(rows.b) @ rows.sizes(split[0]) + terms @ np.abs(doubt.x)
        faint = ((terms > 0) & (terms < doubt.floors)).any() or 0 < terms @ doubt.weights < 1
        return self._objection(bool(faint or 0 < doubt.most < spread))

    def _split(self, rows: Rows, tag: int, cut: float) -> tuple[Vector, Vector] | None:
        """ν without its specks, and the specks."""
        if (nu := self.multipliers(tag)) is None:
            return None
        speck = rows.sizes(nu / rows.scale) < cut
        return nu * ~speck, nu * speck

    def _objection(self, raised: bool) -> q.Parts:
        # Drawn over hundreds of orders of magnitude, so the total hardly tells how many object.
        draw = int.from_bytes(self._entropy(8), "little") if raised else 0
        return (np.array([raised * 2.0 ** (draw / 2**64 * 1800 - 900)]),)


def _square(values: Vector) -> float:
    return float(values @ values)
