"""Systems with a sparse solution, and HiGHS's answer to compare with."""

import numpy as np
from scipy.optimize import linprog


def planted(rows, columns, nonzeros, seed=0):
    random = np.random.default_rng(seed)
    a, x = random.standard_normal((rows, columns)), np.zeros(columns)
    x[random.choice(columns, nonzeros, replace=False)] = random.standard_normal(nonzeros)
    return a, a @ x


def least_l1(a, b):
    columns = a.shape[1]
    answer = linprog(np.ones(2 * columns), A_eq=np.hstack([a, -a]), b_eq=b, method="highs")
    assert answer.success, answer.message
    return answer.x[:columns] - answer.x[columns:]


def assert_solved(result, a, b):
    assert result["status"] == "solved", result["message"]
    np.testing.assert_allclose(result["x"], least_l1(a, b), rtol=0, atol=1e-6)
