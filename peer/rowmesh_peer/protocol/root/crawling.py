"""Telling early that conjugate gradients will not converge, where no other finish can take over."""

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.finish.least_norm import PASS_STEPS, conjugate_gradients
from rowmesh_peer.protocol.finish.program import AttemptFailed, Program
from rowmesh_peer.protocol.finish.sums import Attempt, Sums
from rowmesh_peer.protocol.model import queries as q

# Conjugate gradients crawl if so many steps leave this share of the gradient.
_TRIAL, _LEFT = 300, 5e-3


class Crawling:
    """A guard to run before each sum. It sees conjugate gradients as many products in a row."""

    def __init__(self, sums: Sums) -> None:
        self._sums, self._products_in_a_row = sums, 0

    def __call__(self, query: q.Query, attempt: Attempt) -> Program[None]:
        """Raise AttemptFailed if a long run crawls. That is final unless a retry can factor."""
        job = self._sums.job
        if isinstance(query, q.Probe) and not query.tag:  # only a look at the estimate
            return
        self._products_in_a_row = self._products_in_a_row + 1 if isinstance(query, q.Product) else 0
        # With few columns, conjugate gradients may crawl and yet run out of directions in time. So
        # they are then let take all the PASS_STEPS steps of one run before the trial.
        patience = _TRIAL if job.columns > 4 * PASS_STEPS else PASS_STEPS
        if self._products_in_a_row == patience and (yield from _crawls(self._sums)):
            reason = "it is too large to factor, and too ill-conditioned for conjugate gradients"
            advice = ". The default method solves large sparse systems, but shows more of the rows"
            final = job.columns > limits.MAX_WORKING_SET
            raise AttemptFailed(reason + advice * (not job.matrix_free), final=final)


def _crawls(sums: Sums) -> Program[bool]:
    """Whether a trial of conjugate gradients on AᵀA z = Aᵀb leaves too much of its residual.

    Both the trial and that measure scale each column to a norm of 1.
    """
    units = 1 / sums.scales.safe_column_norms
    right = (yield from sums.probe(np.zeros(sums.job.columns))).correlation  # Aᵀb
    z = yield from conjugate_gradients(sums, units, right, _TRIAL)
    residual = right - (yield from sums.product(z))
    return norm(units * residual) > _LEFT * norm(units * right)
