"""Telling early that a system is beyond the working set, or beyond conjugate gradients.

The working set is the subset of columns on which the root solves, and has a limit of size. The sums
here are only products with AᵀA and evaluations of an x, so they suit the method private too. The
evaluation's `correlation` is Aᵀ(b − A x), which at x = 0 is Aᵀb.
"""

import itertools

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.finish.least_norm import PASS_STEPS, conjugate_gradients
from rowmesh_peer.protocol.finish.program import AttemptFailed, Program
from rowmesh_peer.protocol.finish.sums import Attempt, Sums
from rowmesh_peer.protocol.model import queries as q

# The working set is cheap up to this share of its limit, and most answers need no more.
_CHEAP = 0.2
# A working set whose fit leaves less than this share of b is let grow to this share of its limit.
_EXPLAINED, _DEAR = 0.3, 0.6
# The lasso's penalty falls by this factor a step, to this share of that which makes x zero.
_FALL, _FAINT = 0.95, 1e-5
# An entry with |x_j| below this many times β w_j / ‖a_j‖², which is how far the penalty β w_j |x_j|
# shifts it, is taken to vanish as β goes to 0.
_SPURIOUS = 30.0
# Nonzeros are counted every so many steps, for as long as each count is this share of the last.
_RUN, _FEWER = 40, 0.95
_POWER_STEPS = 10
# Conjugate gradients crawl if so many steps leave this share of the gradient.
_TRIAL, _LEFT = 300, 5e-3
_ADVICE = "The default method solves large sparse systems, but shows more of the rows"


class Reach:
    """Estimates whether x has more nonzeros than a working set can hold.

    That takes some hundreds of sums, so it is done once, and only when the working set is large.
    """

    def __init__(self, sums: Sums) -> None:
        problem, large = sums.job.problem, min(sums.scales.rows, sums.job.columns)
        self._sums, self._products_in_a_row = sums, 0
        # A sparse x needs no more nonzeros than A has rows or columns. There is no estimate for a
        # `smooth` problem, whose x is not sparse, for a noise bound ‖A x − b‖ ≤ `radius`, or in a
        # box.
        self._may_estimate = large > limits.MAX_WORKING_SET and not (
            problem.regulariser.smooth or problem.loss.radius or problem.has_box
        )

    def is_exceeded(self, columns: float) -> Program[bool]:
        """Whether x is estimated to have more nonzeros than a working set can hold.

        `columns` is about how many the working set needs so far. The answer is False, with no
        estimate, until that is a large share of the limit: a smaller share if the best x still
        leaves much of b unexplained. It is also False once the one estimate has been made.
        """
        most, best = limits.MAX_WORKING_SET, self._sums.ledger.best
        # `best` is the best evaluation so far and its assessment, whose residual is ‖r‖ / ‖b‖.
        struggling = best is not None and best[0].x.any() and best[1].residual > _EXPLAINED
        if not (self._may_estimate and columns > (_CHEAP if struggling else _DEAR) * most):
            return False
        self._may_estimate = False
        return (yield from _has_more_nonzeros(self._sums, most))

    def guard(self, query: q.Query, attempt: Attempt) -> Program[None]:
        """Run before each sum of a finish that has no fallback, and stop it if it is hopeless.

        It raises a final AttemptFailed if x is too full for the working set, or if a long run of
        conjugate gradients, seen as products with AᵀA in a row, converges too slowly.
        """
        if (yield from self.is_exceeded(working_set_size(query))):
            raise AttemptFailed(f"{too_full()}. {_ADVICE}", final=True)
        self._products_in_a_row = self._products_in_a_row + 1 if isinstance(query, q.Product) else 0
        # With few columns, conjugate gradients may crawl and yet run out of directions in time. So
        # they are then let take all the PASS_STEPS steps of one run before the trial.
        patience = _TRIAL if self._sums.job.columns > 4 * PASS_STEPS else PASS_STEPS
        if self._products_in_a_row == patience and (yield from _crawls(self._sums)):
            reason = "it is too large to factor, and too ill-conditioned for conjugate gradients"
            raise AttemptFailed(f"{reason}. {_ADVICE}", final=True)


def working_set_size(query: q.Query) -> int:
    """The columns that the working set will have after this query, or 0 if it does not add any."""
    return query.old.size + query.new.size if isinstance(query, q.GramBlock) else 0


def too_full() -> str:
    """The reason to give when x is beyond the working set."""
    return f"x needs more nonzeros than the {limits.MAX_WORKING_SET:,} columns of a working set"


def _crawls(sums: Sums) -> Program[bool]:
    """Whether a trial of conjugate gradients on AᵀA z = Aᵀb leaves too much of its residual.

    Both the trial and that measure scale each column to a norm of 1.
    """
    units = 1 / sums.scales.safe_column_norms
    right = (yield from sums.probe(np.zeros(sums.job.columns))).correlation
    z = yield from conjugate_gradients(sums, units, right, _TRIAL)
    residual = right - (yield from sums.product(z))
    return norm(units * residual) > _LEFT * norm(units * right)


def _has_more_nonzeros(sums: Sums, most: int) -> Program[bool]:
    """Whether the job's own lasso, or else one with a faint penalty, has over `most` nonzeros.

    The lasso is min ½‖A x − b‖² + β penalty(x), where β is 1 for the job's own. FISTA (Beck and
    Teboulle) only comes near its answer, so this is an estimate and no proof. Its step is 1 over
    the largest eigenvalue of AᵀA, found by the power method for unit columns. β falls from where x
    is zero, so that few entries enter by mistake.
    """
    columns, norms, problem = sums.job.columns, sums.scales.safe_column_norms, sums.job.problem
    # The job is itself a lasso if its rows are a cost, not a constraint, and it has a penalty.
    regulariser, own_lasso = (
        problem.regulariser,
        not (problem.loss.constrains or problem.penalty.constant),
    )
    correlation = (yield from sums.probe(np.zeros(columns))).correlation  # Aᵀb
    v, eigenvalue = np.random.default_rng(0).standard_normal(columns), 1.0
    for _ in range(_POWER_STEPS):
        v = (yield from sums.product(v / norms / norm(v))) / norms
        eigenvalue = 1.2 * norm(v)  # with a margin, since the power method underestimates it
    lengths = 1 / (eigenvalue * norms**2)  # each entry's step, for the columns as they are
    # max_j |Aᵀb|_j / w_j for the penalty's weights w: the least β at which x = 0 is optimal.
    beta = float(np.max(regulariser.dual_ratio(correlation)[regulariser.weights > 0], initial=0.0))
    last_beta = max(_FAINT * beta, float(own_lasso))
    x = ahead = np.zeros(columns)
    before = np.inf  # the previous count of nonzeros
    for step in itertools.count(1):
        gradient = correlation - (yield from sums.product(ahead))
        beta = max(_FALL * beta, last_beta)
        x, old = regulariser.prox(ahead + lengths * gradient, beta * lengths), x
        ahead = x + step / (step + 3) * (x - old)  # Nesterov's momentum
        if beta == last_beta and step % _RUN == 0:
            kept = x if own_lasso else regulariser.prox(x, _SPURIOUS * beta / norms**2)
            count = np.count_nonzero(kept)
            if count <= most or count > _FEWER * before:  # few enough, or no longer falling
                break
            before = float(count)
    return bool(count > most)
