"""The cost model, by which a job chooses its finish.

The working-set finish solves a dense problem on some of the columns, at the root. In elimination,
each peer factors out the columns that only it uses, and the root factors the Schur complement on
the shared ones. The first-order finish only multiplies by AᵀA.

Work is counted in multiplications, as a sparse factorisation does them. Only ratios decide
anything, so the choice is the same on every machine, and a job's route can be repeated.
"""

import math

from rowmesh_peer.numerics.evaluation import Scales
from rowmesh_peer.numerics.problem.problem import Problem
from rowmesh_peer.protocol.model.job import Job

# Elimination goes first if it costs less than this. It is a few seconds' work for one core.
CHEAP = 4e9
# The work of finding out what an elimination would cost, when nearly all columns are shared.
COUNTING = 2.5e8

_SUM = 3e6  # the messages of one network-wide sum
_SCHUR_ENTRY = 100.0  # to form, send and add up one entry of the Schur complement
_VECTOR_ENTRY = 50.0  # to send and add up one entry of a vector, and take a step with it
# In a product, a cell of a dense A costs 1. These are for a nonzero of a sparse A, for a row or
# column of an operator, and the most that a whole A is taken to cost if its nonzeros are unknown.
_NONZERO, _TRANSFORM_ENTRY, _UNTOLD = 20.0, 300.0, 3e7
_STEPS_PER_DIGIT = 45
# An interior-point method takes about so many factors and sums.
_INTERIOR_FACTORS, _INTERIOR_SUMS = 20, 80
# The runs of that method that a noise bound takes, and the share of one that a direct solve takes.
_NOISE_RUNS, _DIRECT_RUNS = 4.0, 0.1


def working_set(columns: float, *, independent: bool = False) -> float:
    """The work of a dense interior-point solve on so many columns, estimated as 2 columns³.

    `independent` columns leave only one x that fits, so they need just one of its factorisations.
    """
    return 2 * columns**3 / (_INTERIOR_FACTORS if independent else 1)


def gossip(nonzeros: int) -> float:
    """The work of the peers' first rounds of iteration, at an estimated cost for each nonzero."""
    return 2e4 * nonzeros


def product(job: Job, scales: Scales) -> float:
    """The work of a product with AᵀA: one sum of a vector, and the peers' own `multiplying`."""
    return _SUM + _VECTOR_ENTRY * job.columns + multiplying(job, scales)


def first_order(job: Job, scales: Scales) -> float:
    """The likely work of the first-order finish, whose steps grow with the digits asked for."""
    return _STEPS_PER_DIGIT * max(-math.log10(job.tol), 1.0) * product(job, scales)


def multiplying(job: Job, scales: Scales) -> float:
    """The work of multiplying a vector by A and by Aᵀ, on all peers together."""
    if job.matrix_free:
        return _TRANSFORM_ENTRY * (scales.rows + job.columns)
    # Under `private` the nonzeros are not told.
    return min(scales.rows * job.columns, _NONZERO * scales.nonzeros or _UNTOLD)


def sparse_factor(operations: float = 0.0, schur_entries: float = 0.0) -> float:
    """The work of so many multiplications, and of summing so many Schur complement entries."""
    return operations + _SCHUR_ENTRY * schur_entries


def allowance_per_factor(work: float, problem: Problem) -> float:
    """What one factor may cost, if a whole elimination is to cost no more than `work`.

    That is the work of one interior-point run, less its sums, over its number of factors. It is
    negative if the sums alone cost more.
    """
    # A `smooth` problem, whose answer is A⁺b, is solved directly. A `radius` is a noise bound.
    runs = _DIRECT_RUNS if problem.regulariser.smooth else _NOISE_RUNS if problem.loss.radius else 1
    return (work / runs - _INTERIOR_SUMS * _SUM) / _INTERIOR_FACTORS
