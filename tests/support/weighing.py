"""A small noisy system whose rows have labels and weights, and its answer by NumPy."""

import numpy as np
import pandas as pd

_random = np.random.default_rng(7)
A, B, W = _random.standard_normal((12, 3)), _random.standard_normal(12), _random.uniform(0.2, 5, 12)
LABELS = [f"meter-{letter}" for letter in "abcdefghijkl"]
TABLE = pd.DataFrame({"p": A[:, 0], "w": W, "q": A[:, 1], "y": B, "r": A[:, 2]}, LABELS)
UNKNOWNS = ["p", "q", "r"]
SHUFFLE = _random.permutation(12)
SQUARES = {"objective": "least-squares"}
SIMULATED = SQUARES | {"transport": "memory"}


def least_squares(a=A, b=B, w=W):
    return np.linalg.lstsq(a * w[:, None], b * w, rcond=None)[0]


def assert_fits(result, a=A, b=B, w=W):
    """The result, or its JSON, has the x of weighted least squares, and that x's residuals."""
    fields = result if isinstance(result, dict) else vars(result)
    assert fields["status"] == "solved", fields["message"]
    np.testing.assert_allclose(fields["x"], x := least_squares(a, b, w), atol=1e-9)
    np.testing.assert_allclose(fields["residuals"], b - a @ x, atol=1e-9)
