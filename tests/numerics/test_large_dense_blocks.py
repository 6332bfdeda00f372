"""Where conjugate gradients spare a large dense block its factorisations."""

import numpy as np
import pytest

from rowmesh_peer.numerics.block import DenseBlock
from rowmesh_peer.numerics.problem.penalties import L1, NoPenalty
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.numerics.step import Stepper

RANDOM = np.random.default_rng(0)
A, B, V = (RANDOM.standard_normal(shape) for shape in ((240, 900), 240, 900))


@pytest.mark.parametrize(
    ("spread", "damping", "iterated"), [(0, 100.0, True), (0, 1e-3, False), (3, 1e6, False)]
)
def test_a_direction_is_good_whichever_way_it_is_found(spread, damping, iterated):
    """Rows of very different lengths defeat the iteration, and the factor then takes over."""
    a, active = A * np.logspace(0, spread, 240)[:, None], np.arange(600)
    block = DenseBlock(Rows(a, B, balanced=False), orthonormal=False)
    block.times(np.zeros(900), active)
    hessian = a[:, active] @ a[:, active].T + damping * np.eye(240)
    miss = np.linalg.norm(hessian @ block.newton_direction(B, damping) - B) / np.linalg.norm(B)
    assert 1e-6 < miss <= 1e-2 if iterated else miss < 1e-10


@pytest.mark.parametrize("softness", [0.0, 300.0])
def test_the_step_is_still_exact(softness):
    rows = Rows(A, B, balanced=not softness)
    stepper = Stepper(rows, Regulariser(L1(np.ones(900))), enforced=not softness)
    x, multipliers = stepper.step(V, 0.5, softness), stepper.multipliers()
    pushed = V + A.T @ multipliers
    np.testing.assert_allclose(x, np.sign(pushed) * np.maximum(np.abs(pushed) - 0.5, 0), atol=1e-11)
    np.testing.assert_allclose(A @ x + softness * multipliers, B, atol=1e-11)


@pytest.mark.parametrize("nearness", [None, 1e-5, 0.0])
def test_only_rows_that_need_it_are_orthonormalised(nearness):
    """One pair of rows that are nearly or exactly equal, among 200, must be noticed."""
    random = np.random.default_rng(1)
    a, v = random.standard_normal((200, 3000)), random.standard_normal(3000)
    if nearness is not None:
        a[7] = a[100] + nearness * a[7]
    b = a @ random.standard_normal(3000)
    stepper = Stepper(Rows(a, b, balanced=True), Regulariser(NoPenalty(np.zeros(a.shape[1]))))
    q = stepper.block.transposed(np.eye(stepper.block.c.size))
    assert np.allclose(q @ q.T, np.eye(len(q)), atol=1e-6) == (nearness is not None)
    for _ in range(2):
        x = stepper.step(v, 1.0)
        np.testing.assert_allclose(x, v + np.linalg.lstsq(a, b - a @ v)[0], atol=1e-9)
        np.testing.assert_allclose(x, v + a.T @ stepper.multipliers(), atol=1e-8)
        stepper.block.release()
