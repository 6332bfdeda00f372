"""A peer's side of the questions that decide a status: residuals, multipliers and checks.

Each answer is this peer's term of a network-wide sum: an array of scalars, and then any vectors. A,
b, r = b − A x and the multipliers ν are on its own rows. S = diag(`rows.scale`) balances those
rows, and `rows.weigh` multiplies by S². A double-double array has two rows, the high and the low
parts. Under the method `private`, the root may learn nothing of single rows.

`rows.column_terms(ν)` is |A|ᵀ|ν|, and `rows.field.sizes` gives absolute values, or moduli for
complex data. `rows.unmet` marks the rows that fail |r_k| ≤ tol (|a_k|·|x| + |b_k|) + allowance.
"""

from collections.abc import Callable

import numpy as np

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.problem.row_losses import RowLoss
from rowmesh_peer.numerics.rows import Rows, norm
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job

# Sets of multipliers kept: a refinement's whole chain, and the set that it started from.
_KEPT_MULTIPLIERS = 32
# A multiplier's distance from its limit counts so many times in its room. Otherwise a factor would
# lose the directions in which only multipliers close to their limits can move.
_AMPLY = 1e5


class Evaluator:
    """Keeps this peer's part of each recent ν, and answers questions about them.

    The root names each ν by a number, its *tag*, where 0 means none. An answer of None means that
    the ν which was asked about is no longer kept. `entropy(n)` gives n random bytes.
    """

    def __init__(self, job: Job, entropy: Callable[[int], bytes]) -> None:
        self._job, self._entropy = job, entropy
        self._kept: dict[int, Dense] = {}  # in double-double, with the least recently used first
        self.room: Vector | None = None  # see `probe`

    def keep(self, tag: int, nu: Vector | Dense) -> None:
        """Store ν under this tag, and forget the least recently used one if there are too many."""
        self._kept.pop(tag, None)
        self._kept[tag] = compensated.from_doubles(nu) if nu.ndim == 1 else nu
        if len(self._kept) > _KEPT_MULTIPLIERS:
            del self._kept[next(iter(self._kept))]

    def multipliers(self, tag: int) -> Vector | None:
        """The ν of this tag, rounded to doubles; or None if it is not kept."""
        return self._kept[tag][0] if tag in self._kept else None

    def probe(self, rows: Rows, probe: q.Probe, weights: Vector) -> q.Parts | None:
        """Measure the probe's x: give the scalars of `ProbeNumbers`, AᵀS²r and, with a tag, Aᵀν.

        Given `probe.tag`, new multipliers are formed and kept under it. Each term is optional, and
        the first two are multiplied by the probe's `gains`:

            ν = (the ν whose tag is `base`) + (S² r, if `with_residual`) + S² A u

        The ν whose tag is `retain` is marked as recently used, so that it stays kept. If the probe
        is `precise`, the products and each part of the answer are in double-double. `weights` are
        the penalty's.

        A probe without u zeroes the entries of ν below its `cut`, and sets each row's `room`, which
        later probes take for S². It is 0 where ν was cut. Under a loss on single rows, ν is brought
        within that loss's limits, and the room grows with its distance from them.
        """
        if probe.base and probe.base not in self._kept:
            return None
        if probe.retain in self._kept:
            self.keep(probe.retain, self._kept[probe.retain])
        x, precise, private = probe.x, probe.precise, self._job.private
        loss = self._job.problem.loss

        def times(v: Vector) -> Dense:
            """A v as a double-double array, whose low part is 0 unless the probe is precise."""
            return rows.precise_times(v) if precise else compensated.from_doubles(rows.times(v))

        def transposed(y: Dense) -> Dense:
            """Aᵀy for a double-double y: in double-double if precise, and else a plain vector."""
            return rows.precise_transposed(y) if precise else rows.transposed(y[0])

        fitted = times(x)
        if precise or probe.tag:
            r = compensated.add(compensated.from_doubles(rows.b), -fitted)
        else:  # nothing below reads the low part
            r = rows.b - fitted[:1]
        numbers = q.ProbeNumbers(
            residual_square=_square(r[0]),
            scaled_residual_square=_square(rows.scale * r[0]),
            fitted_square=_square(rows.scale * fitted[0]),
            unmet_rows=0 if private else int(np.count_nonzero(rows.unmet(x, r[0], self._job.tol))),
        )
        low_parts = q.ProbeNumbers(0.0, 0.0, 0.0, 0.0)  # only bᵀν needs a second double
        # No proof of a loss on single rows reads Aᵀr.
        unread = np.zeros((2, rows.width) if precise else rows.width)
        vectors, nu = [unread if probe.by_row else transposed(rows.weigh(r))], 0 * r
        if probe.tag:
            nu = rows.weigh(r) * (probe.gains[1] * probe.with_residual)
            if probe.base:
                self.keep(probe.base, self._kept[probe.base])  # marks it as recently used
                nu = compensated.add(nu, probe.gains[0] * self._kept[probe.base])
            if probe.u is None:
                nu = self._begin_chain(nu, probe.cut)
            else:  # under a loss on single rows, the next pass makes up for this one's rounding
                image = (
                    compensated.from_doubles(rows.times(probe.u))
                    if probe.by_row
                    else times(probe.u)
                )
                nu = compensated.add(nu, self.weighted(rows).weigh(image))
            nu = loss.clipped(nu) if isinstance(loss, RowLoss) else nu
            self.keep(probe.tag, nu)
            is_residual = not probe.by_row and np.array_equal(nu, rows.weigh(r))
            vectors.append(vectors[0] if is_residual else transposed(nu))
            high, low = compensated.dot(rows.b, nu) if precise else (rows.b @ nu[0], 0.0)
            low_parts = low_parts._replace(dual_objective=float(low))
            numbers = numbers._replace(
                dual_objective=float(high),
                nu_square=_square(nu[0] / rows.scale),
                nu_distance_square=_square(compensated.add(rows.weigh(r), -nu)[0] / rows.scale),
            )
            if not private:  # these depend on how the rows are written, not on AᵀA alone
                known = weights.all() and not self._job.matrix_free
                numbers = numbers._replace(
                    dual_terms=float(np.abs(rows.b) @ np.abs(nu[0])),
                    g_terms=rows.largest_term(nu[0], weights) if known else 0.0,  # 0 is unknown
                )
        table = np.array([numbers, low_parts], np.float64)
        if isinstance(loss, RowLoss):
            pair = nu if probe.tag else compensated.from_doubles(nu[0])
            totals = loss.totals(rows.b, fitted[0], r[0], pair, rows.row_terms(x))
            table = np.hstack([table, compensated.from_doubles(np.array(totals))])
        return table if precise else table[0], *vectors

    def _begin_chain(self, nu: Dense, cut: float) -> Dense:
        """ν without its entries below the cut. This sets the `room` for the corrections to come."""
        loss, kept = self._job.problem.loss, np.abs(nu[0]) >= cut
        self.room = 1.0 * kept if cut else None
        if isinstance(loss, RowLoss):
            low, high = loss.limits
            self.room = kept * np.clip(_AMPLY * loss.room(nu).min(axis=0), 0.0, high - low)
        return nu * kept if cut else nu

    def weighted(self, rows: Rows) -> Rows:
        """The rows as AᵀA is to be summed: each times its `room`, if a probe has set that."""
        return rows if self.room is None else rows.weighted(self.room)

    def terms(self, rows: Rows, query: q.Terms) -> q.Parts | None:
        """Give (bᵀν, |b|ᵀ|ν|, ‖dropped / S‖²), Aᵀν and |A|ᵀ|ν|, for the ν of the query's tag.

        The entries with |ν_k / S_k| below the query's `cut` are first dropped from ν.
        """
        if (split := self._split(rows, query.tag, query.cut)) is None:
            return None
        nu, negligible = split
        dual_terms = np.abs(rows.b) @ rows.field.sizes(nu)
        numbers = np.array([rows.b @ nu, dual_terms, _square(negligible / rows.scale)])
        return numbers, rows.transposed(nu), rows.column_terms(nu)

    def check_rows(self, rows: Rows, check: q.RowCheck) -> q.Parts:
        """Tell only whether any row fails the check."""
        lengths = norm(check.x), norm(check.x / check.units)
        return self._one_bit(self.fails(rows, check, *lengths))

    def fails(self, rows: Rows, check: q.RowCheck, length: float, length_in_units: float) -> bool:
        """Whether some row fails |r_k| ≤ tol (|a_k|·|x| + |b_k|), for an x of these lengths.

        Rows with b_k = 0 are also allowed the rounding of ‖a_k‖‖x‖. If the check is `lenient`, all
        rows are, and A x is computed in double-double. That allowance is measured with the columns
        as given or in the check's `units`, whichever is less. A `tol` of 0 means the job's own.
        """
        x, tol, lenient = check.x, check.tol or self._job.tol, check.lenient
        r = rows.b - (rows.precise_times(x).sum(axis=0) if lenient else rows.times(x))
        allowance = rows.rounding(check.units, length, length_in_units)
        allowance *= lenient | (rows.field.sizes(rows.b) == 0)
        return bool(rows.unmet(x, r, tol, allowance).any())

    def check_cancellation(self, rows: Rows, check: q.CancellationCheck) -> q.Parts | None:
        """Test this peer's t = |A|ᵀ|ν| without revealing it, and tell only whether it fails.

        The root counts a small Aᵀν as 0 only if it is small beside t. So t is too small if a
        nonzero entry is below its floor, or if 0 < weightsᵀt < 1. A contradiction must stand out
        from |b|ᵀ|ν| + tᵀ|x|, so that is too large if it exceeds `most`, where 0 sets no limit.
        Entries of ν below the `cut` are left out.
        """
        if (split := self._split(rows, check.tag, check.cut)) is None:
            return None
        nu, _ = split
        terms = rows.column_terms(nu)
        all_terms = np.abs(rows.b) @ rows.field.sizes(nu) + terms @ np.abs(check.x)
        too_small = ((terms > 0) & (terms < check.floors)).any() or 0 < terms @ check.weights < 1
        return self._one_bit(bool(too_small or 0 < check.most < all_terms))

    def _split(self, rows: Rows, tag: int, cut: float) -> tuple[Vector, Vector] | None:
        """Split the ν of this tag into its entries with |ν_k / S_k| ≥ cut, and the others."""
        if (nu := self.multipliers(tag)) is None:
            return None
        negligible = rows.field.sizes(nu / rows.scale) < cut
        return nu * ~negligible, nu * negligible

    def _one_bit(self, failed: bool) -> q.Parts:
        """0 for a check that has passed, and a random positive number for one that has failed.

        It is 2^e, for e uniform from −900 to 900, so a total hardly tells how many peers failed.
        """
        draw = int.from_bytes(self._entropy(8), "little") if failed else 0
        return (np.array([failed * 2.0 ** (draw / 2**64 * 1800 - 900)]),)


def _square(values: Vector) -> float:
    return float(values @ values)
