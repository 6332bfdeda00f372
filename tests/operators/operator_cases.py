"""Small systems as operators, and functions for `rowmesh peer --operator`."""

import os
import time
from types import SimpleNamespace

import numpy as np

_random = np.random.default_rng(3)
A = _random.standard_normal((18, 5))
B = _random.standard_normal(18)
C = A + 1j * _random.standard_normal(A.shape)
D = B + 1j * _random.standard_normal(B.size)
W = _random.uniform(0.5, 2, B.size)
THIRDS = slice(0, 6), slice(6, 12), slice(12, 18)
SQUARES = {"objective": "least-squares"}


def operator(a, **changes):
    """All that an operator needs. Its closures can be pickled only by cloudpickle."""
    parts = {"shape": a.shape, "matvec": lambda x: a @ x, "rmatvec": lambda y: a.conj().T @ y}
    return SimpleNamespace(**parts | changes)


def failing_later(a, failure, calls=6):
    """An operator that passes the tests before a job, and then calls `failure` in its place."""
    count = []

    def matvec(x):
        count.append(1)
        return a @ x if len(count) <= calls else failure()

    return operator(a, matvec=matvec)


def fitted(a, b, weights=None, real=False):
    """NumPy's least squares."""
    if weights is not None:
        a, b = a * weights[:, None], b * weights
    if real:
        a, b = np.vstack([a.real, a.imag]), np.concatenate([b.real, b.imag])
    return np.linalg.lstsq(a, b, rcond=None)[0]


def assert_fits(result, a, b, weights=None, real=False):
    assert result.status == "solved", result.message
    expected = fitted(a, b, weights, real)
    assert result.x.dtype == expected.dtype
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    np.testing.assert_allclose(result.residuals, b - a @ result.x, atol=1e-10)


def east():
    """It fails while the file that BROKEN names exists."""

    def matvec(x):
        if os.path.exists(os.environ["BROKEN"]):
            raise KeyError("patient 17")
        return C[:6] @ x

    return operator(C[:6], matvec=matvec), D[:6]


def north():
    """Its adjoint is off by 1e-7, which a peer accepts as it starts."""
    return operator(C[6:12], rmatvec=lambda y: C[6:12].conj().T @ y * (1 + 1e-7)), D[6:12]


def west():
    return C[12:], D[12:]


def exact_north():
    return operator(C[6:12]), D[6:12]


def waiting_west():
    """Once it has passed the tests before a job, it waits while the file that HELD names exists."""
    calls = []

    def matvec(x):
        calls.append(1)
        while len(calls) > 6 and os.path.exists(os.environ["HELD"]):
            time.sleep(0.02)
        return C[12:] @ x

    return operator(C[12:], matvec=matvec), D[12:]
