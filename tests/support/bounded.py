"""Seeded problems with outliers, weights on the rows and bounds on x; and a judge of answers."""

import numpy as np
from scipy import sparse

from support.oracles import bounded_optimum, objective_at

ROW_LOSSES = ("least-absolute", "quantile", "huber")
OTHERS = ("l1", "sigma", "l2", "any", "least-squares", "lasso")
KINDS = ("dense", "sparse", "grid", "deficient", "floating", "degenerate", "scaled", "wide")
BOUNDS = ("box", "one-sided", "mixed", "far")


def incidence(random, buses):
    """A row for each line of a connected grid: a tree of near neighbours, and some loops."""
    ends = np.append(np.arange(1, buses), random.integers(1, buses, buses // 3))
    starts = np.maximum(ends - random.integers(1, 12, ends.size), 0)
    lines = np.tile(np.arange(ends.size), 2)
    return sparse.csr_array((np.repeat([1.0, -1.0], ends.size), (lines, np.append(starts, ends))))


def matrix(random, kind, size, tall):
    """About 3 size × size if `tall`, and else the other way round. A "wide" one always is."""
    shape = (3 * size, size) if tall and kind != "wide" else (size, 3 * size)
    a = random.standard_normal(shape)
    if kind in ("grid", "floating"):
        lines = incidence(random, 2 * size)
        if not tall:
            return sparse.csr_array(lines.T)
        flows = sparse.diags_array(10 ** random.uniform(0, 3, lines.shape[0])) @ lines
        meters = sparse.vstack([flows, lines.T @ flows], format="csr")
        # With some meters lost and no reference bus, parts of the grid float.
        return meters[:, 1:] if kind == "grid" else meters[random.random(meters.shape[0]) < 0.7]
    if kind == "sparse":
        return sparse.csr_array(a * (random.random(shape) < 4 / min(shape)))
    if kind == "deficient":
        return a[:, : size // 2] @ random.standard_normal((size // 2, shape[1]))
    if kind == "degenerate":
        return np.repeat(np.round(a[::2]), 2, axis=0)
    if kind == "scaled":
        return a * 10 ** random.uniform(-3, 3, shape[1])
    return a


def make_problem(seed, objective, kind, bounds=None, *, weighted=False, size=20):
    """A, b and the options. Bounds bind, yet leave a solution where the equations must hold."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    exact = objective in ("l1", "l2", "any")
    a = matrix(random, kind, size, tall=objective in (*ROW_LOSSES, "least-squares"))
    count, width = a.shape
    units = 1 / np.maximum(np.abs(a).max(axis=0), 1e-9) if kind == "scaled" else 1.0
    whole = np.round if kind == "degenerate" else np.asarray
    x = whole(2 * random.standard_normal(width)) * units
    options = {"objective": "l1" if objective == "sigma" else objective}
    if bounds:
        size_of = np.abs(x).mean() if kind != "scaled" else 1.6 * units
        lower, upper = whole(-0.6 * size_of + 0 * x), whole(0.8 * size_of + 0 * x)
        if bounds == "one-sided":
            upper = upper + np.inf
        elif bounds == "far":
            lower[::2], upper[::3] = -1e9 * (units + 0 * x)[::2], 1e9 * (units + 0 * x)[::3]
        elif bounds == "mixed":  # some are infinite, some fix x, and some keep it from 0
            which = random.integers(0, 8, width)
            lower = np.select(
                [which == 0, which == 1, which == 2], [-np.inf, upper, upper / 2], lower
            )
            upper = np.select([which == 0, which == 3, which == 4], [np.inf, np.inf, 0.0], upper)
        options |= {"lower": lower, "upper": upper}
        x = np.clip(x, lower, upper) if exact or objective == "sigma" else x
    b, w = a @ x, 10.0 ** random.integers(0, 3, count) if weighted else np.ones(count)
    noise = whole(random.standard_normal(count)) / w * (not exact)
    if objective in ROW_LOSSES:
        noise += whole(100 * random.standard_normal(count)) * (random.random(count) < 0.05)
    if weighted:
        options["row_weights"] = w
    options |= {
        "sigma": {"sigma": 1.1 * np.linalg.norm(w * noise)},
        "lasso": {"penalty": 0.02 * np.median(np.abs(a.T @ (w**2 * b)))},
        "quantile": {"quantile": random.choice([0.1, 0.5, 0.75, 0.97])},
        "huber": {"threshold": random.choice([0.01, 1.345, 5.0])},
    }.get(objective, {})
    return a, b + noise, options


def assert_optimal(a, b, options, result, tol=1e-8):
    """x is feasible, has the value that is reported, and agrees with HiGHS or Clarabel."""
    assert result.status == "solved", result.message
    x, objective = result.x, options["objective"]
    assert (x >= options.get("lower", -np.inf)).all() and (x <= options.get("upper", np.inf)).all()
    r = options.get("row_weights", 1.0) * (b - a @ x)
    if objective in ("l1", "l2", "any"):
        allowed = options.get("sigma", 0.0) * (1 + tol) or tol * np.linalg.norm(b)
        assert np.linalg.norm(r) <= allowed
    ours = objective_at(a, b, x, **options)
    # Bounds far beyond x cost the rivals their accuracy, and do not change a convex optimum.
    reach = 1e3 * (np.abs(x) + np.median(np.abs(x)) + 1)
    # SciPy's least squares would stray along null vectors, so it is kept within that reach.
    beyond = reach if objective == "least-squares" else np.inf
    near = {
        side: np.where(sign * options[side] > reach, sign * beyond, options[side])
        for side, sign in (("lower", -1), ("upper", 1))
        if side in options
    }
    theirs = objective_at(a, b, bounded_optimum(a, b, **options | near), **options)
    # An optimum of 0 has no relative error, so then the loss of x = 0 is the measure.
    nothing = 1e-4 * tol * objective_at(a, b, 0 * x, **options)
    assert abs(result.objective_value - ours) <= tol * ours + nothing
    if max(ours, theirs) > 1e4 * nothing:
        assert abs(ours - theirs) <= tol * theirs + nothing, (ours, theirs)
