"""The covariance of a fit's coefficients, and the standard errors and tests that follow from it.

A covariance is held as a *root* K, with one row for each term, such that it equals K Kᵀ. That keeps
the digits which forming the product would lose. Z is the centred design matrix of `Design`.
"""

import math
from dataclasses import replace

import numpy as np

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.finish.program import Program
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.regression import MAX_COVARIANCE_TERMS, Estimates
from rowmesh_peer.protocol.model.specification import Errors, Family
from rowmesh_peer.protocol.regression.summing import Design, total
from rowmesh_peer.protocol.regression.validation import gram_of

# Forming a Gram matrix squares the condition number. Up to this one, errors still have ten digits.
WELL_CONDITIONED = 1e3
# Scores whose squares are this share of their usual size have cancelled within every group.
_CANCELLED = 1e-14


def linear_root(design: Design) -> Dense:
    """The root of (ZᵀZ)⁻¹, with zeros for the terms that depend on others."""
    factor, intercept = design.factor, int(design.model.intercept)
    root = np.zeros((factor.size, intercept + factor.rank))
    root[factor.basis, intercept:] = factor.inverse_root()
    root[:intercept, :intercept] = 1 / math.sqrt(design.centring.weight)
    return root


def sandwich(
    design: Design, bread: Dense, condition: float, squares: float, groups: float
) -> Program[Dense | None]:
    """The root of the robust covariance H⁻¹ (Σ s sᵀ) H⁻¹, at the peers' latest step.

    `bread` is the root of H⁻¹, whose `condition` number decides how carefully the scores s are
    summed. `squares` is Σ w r², which bounds that sum. The corrections for small samples are those
    of statsmodels. None means too few rows or groups, or terms that fit each group exactly.
    """
    model, (terms, rank) = design.model, bread.shape
    grouped, rows = model.specification.errors is Errors.GROUPED, model.rows
    if rows <= rank or (grouped and groups < 2):
        return None
    correction = rows / (rows - rank) if model.family is Family.GAUSSIAN else 1.0
    if grouped:
        correction = groups / (groups - 1) * (rows - 1) / (rows - rank)
    scaled, careful = bread * design.norms[:, None], condition > WELL_CONDITIONED
    mix = np.pad(scaled, ((0, 0), (0, terms - rank))).ravel() if careful else np.zeros(0)
    bound = squares * (design.norm(bread) ** 2 if careful else 1.0)
    _, packed = yield from total(q.Scores(1 / design.norms, mix), bound)
    meat = q.from_upper_triangle(packed, terms, symmetric=True)
    meat = meat[:rank, :rank] if careful else scaled.T @ meat @ scaled
    values, vectors = np.linalg.eigh(meat)
    if grouped and values[-1] <= _CANCELLED * squares * design.norm(bread) ** 2 / (rank * rows):
        return None
    # The groups' scores add up to zero, so they span one direction less than there are groups.
    values[: max(0, rank - int(groups) + 1) * grouped] = 0.0
    return np.asarray(bread @ vectors * np.sqrt(correction * np.maximum(values, 0.0)))


def _wald(coef: Vector, root: Dense) -> float:
    """Wald's statistic βᵀ V⁻¹ β for some coefficients β, given the root of their covariance V."""
    factor = gram_of(root @ root.T).factor()
    return norm(factor.projected_residual(coef)) ** 2 if factor.rank == coef.size else math.nan


def with_errors(estimates: Estimates, design: Design, root: Dense | None) -> Estimates:
    """Add what follows from the `root` of the covariance of Z's coefficients, if there is one.

    Collinear terms have no standard error, which is reported as 0.
    """
    if root is None:
        return estimates
    root = design.uncentred(root)
    root[list(estimates.collinear)] = 0.0
    joint = design.model.joint_effects().values()
    with_covariance = (
        len(root) <= MAX_COVARIANCE_TERMS and np.isfinite(square := root @ root.T).all()
    )
    return replace(
        estimates,
        stderr=np.array([norm(row) for row in root]),
        covariance=square if with_covariance else None,
        wald=np.array([_wald(estimates.coef[places], root[places]) for places in joint]),
    )
