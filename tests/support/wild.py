"""Small systems in wild units, each made from a seed."""

from dataclasses import dataclass

import numpy as np

EPSILON = np.finfo(float).eps
OBJECTIVES = ("l1", "l2", "any", "least-squares", "lasso")


@dataclass
class Case:
    a: np.ndarray
    b: np.ndarray
    consistent: bool  # b is A x, rounded, for an x that the options allow
    options: dict


def matrix(random):
    rows, columns = random.integers(2, 9), random.integers(1, 7)
    kind = random.choice(["dense", "sparse", "integer", "chain"], p=[0.35, 0.3, 0.3, 0.05])
    if kind == "chain":
        return np.eye(columns + 1) - 10.0 ** random.integers(1, 6) * np.eye(columns + 1, k=-1)
    a = random.standard_normal((rows, columns))
    a = np.round(2 * a) if kind == "integer" else a
    a *= random.random(a.shape) < (0.5 if kind == "sparse" else 1)
    if columns > 1 and random.random() < 0.25:  # an intercept, and timestamps
        a[:, 0] = 1
        a[:, -1] += np.round(10 ** random.uniform(2, 12))
    if columns > 2 and random.random() < 0.15:
        a[:, 1] = 2 * a[:, 2]
    return a


def powers_of_two(random, count):
    """Up to 1e±12. They round nothing, so what was dependent stays so."""
    return 2.0 ** np.round(random.choice([0, 10, 40]) * random.uniform(-1, 1, count))


def make_case(seed):
    random = np.random.default_rng(seed)
    objective, a = OBJECTIVES[seed % 5], matrix(random)
    x = random.standard_normal(a.shape[1]) * (random.random(a.shape[1]) < 0.8)
    if random.random() < 0.3:
        x[random.integers(x.size)] *= 10 ** random.uniform(3, 15)
    options = {"objective": objective, "method": ("gossip", "private")[seed // 5 % 2]}
    if objective not in ("l2", "any") and random.random() < 0.3:
        options["nonnegative"], x = True, np.abs(x)
    b, consistent = a @ x, random.random() < 0.6
    if not consistent and objective in ("least-squares", "lasso") and random.random() < 0.7:
        b += random.standard_normal(b.size) * 10 ** random.uniform(-3, 1)
    elif not consistent:  # a small contradiction, perhaps beside a large entry elsewhere
        row = random.integers(b.size)
        shift = (np.abs(a[row]) @ np.abs(x) or 1.0) * 10 ** random.uniform(-6, 0)
        a, b = np.vstack([a, a[row]]), np.append(b, b[row] + shift)
    rows = powers_of_two(random, b.size)
    a, b = rows[:, None] * a * powers_of_two(random, x.size), rows * b
    if objective in ("l1", "lasso") and random.random() < 0.2:
        options["weights"] = 10 ** random.uniform(-12, 0, x.size) * (random.random(x.size) < 0.9)
    if objective == "lasso":
        options["penalty"] = (np.abs(a.T @ b).max() or 1.0) * 10 ** random.uniform(-12, 0.2)
    if objective in ("l1", "lasso") and seed % 7 == 0:  # many columns that cost nothing
        options["weights"] = np.round(np.random.default_rng(seed).random(x.size))
    options["peers"] = int(min(b.size, random.integers(1, 4)))
    return Case(a, b, consistent, options)


def make_bounded_case(seed):
    """A case with a box of bounds, a loss on single rows, or both; and perhaps weights on rows."""
    random = np.random.default_rng([seed, 1])
    objective, a = (*OBJECTIVES, "least-absolute", "quantile", "huber")[seed % 8], matrix(random)
    by_row, (count, width) = objective not in OBJECTIVES, a.shape
    x = random.standard_normal(width) * (random.random(width) < 0.8)
    if random.random() < 0.2:
        x[random.integers(width)] *= 10 ** random.uniform(3, 12)
    private = seed // 8 % 2 and not by_row
    options = {"objective": objective, "method": "private" if private else "gossip"}
    # Each bound is absent, far, near, on x itself, or (if it need not be met) past x.
    consistent = random.random() < 0.7
    gaps = [np.inf, np.inf, 1e9, 1.0, 1e-3, 0.0, 0.0 if consistent else -0.3]
    lower, upper = (x + side * random.choice(gaps, width) * (abs(x) + 0.1) for side in (-1, 1))
    b = a @ x
    if objective not in ("l1", "l2", "any") and random.random() < 0.8:
        b += random.standard_normal(count) * 10 ** random.uniform(-8, 1)
        b[0] += random.choice([0, 0, 1e3, 1e12])
    rows, units = powers_of_two(random, count), powers_of_two(random, width)
    if objective not in ("l1", "l2", "any") and random.random() < 0.5:
        options["row_weights"], rows = rows, np.ones(count)
    a, b = rows[:, None] * a * units, rows * b
    if not by_row or random.random() < 0.5:
        options |= {"lower": np.minimum(lower, upper) / units, "upper": upper / units}
    if objective in ("l1", "lasso") and random.random() < 0.3:
        options["weights"] = 10 ** random.uniform(-6, 0, width) * (random.random(width) < 0.8)
    options |= {
        "lasso": {"penalty": (np.abs(a.T @ b).max() or 1.0) * 10 ** random.uniform(-12, 0.2)},
        "quantile": {"quantile": random.choice([0.001, 0.25, 0.5, 0.9])},
        "huber": {"threshold": (np.median(np.abs(b)) or 1.0) * 10 ** random.uniform(-6, 3)},
    }.get(objective, {})
    options["peers"] = int(min(count, random.integers(1, 4)))
    return Case(a, b, consistent, options)
