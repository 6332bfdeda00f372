"""Generated tables of patients, and what statsmodels makes of their pooled rows."""

import numpy as np
import pandas as pd

import rowmesh


def fit(tables, **options):
    result = rowmesh.fit(tables, **{"outcome": "y", "transport": "memory"} | options)
    assert result.status == "solved", result.message
    return result


def clinics(sizes=(40, 55, 65), seed=0):
    random, tables = np.random.default_rng(seed), []
    for size in sizes:
        age, dose = random.normal(60, 12, size).round(1), random.gamma(2, 1.5, size).round(3)
        ward = random.permutation(np.resize(["B", "A", "Süd"], size))
        y = (20 + 0.4 * age - 2 * dose + 5 * (ward == "B") + random.normal(0, 3, size)).round(2)
        tables.append(pd.DataFrame({"y": y, "age": age, "ward": ward, "dose": dose}))
    return tables


def saved(tables, folder, **how):
    paths = [folder / f"clinic{number}.csv" for number in range(len(tables))]
    for table, path in zip(tables, paths, strict=True):
        table.to_csv(path, **{"index": False} | how)
    return paths


def pooled(tables, outcome, predictors, categorical=(), intercept=True):
    """X and y by pandas."""
    table = pd.concat(tables, ignore_index=True)[[outcome, *predictors]].dropna()
    parts = [pd.Series(1.0, table.index, name="intercept")] * intercept
    for name in predictors:
        if name in categorical or table[name].dtype.kind == "O":
            dummies = pd.get_dummies(table[name], drop_first=True, dtype=float)
            levels = [level if isinstance(level, str) else f"{level:g}" for level in dummies]
            parts.append(dummies.set_axis([f"{name}[{level}]" for level in levels], axis=1))
        else:
            parts.append(table[name].astype(float))
    return pd.concat(parts, axis=1), table[outcome].astype(float)


def assert_like_statsmodels(fields, x, y):
    from statsmodels.regression.linear_model import OLS

    assert fields["status"] == "solved", fields["message"]
    expected = OLS(y, x).fit()
    assert (fields["terms"], fields["rows"], fields["rank"]) == (list(x), *x.shape)
    figures = {
        "coef": expected.params,
        "stderr": expected.bse,
        "t": expected.tvalues,
        "p": expected.pvalues,
        "lower": expected.conf_int()[0],
        "upper": expected.conf_int()[1],
        "r2": expected.rsquared,
        "sigma": np.sqrt(expected.scale),
    }
    if list(x) == ["intercept"]:  # R² is 0 by its definition, and statsmodels' is rounding alone
        del figures["r2"]
        assert 0 <= fields["r2"] < 1e-14
    for name, values in figures.items():
        np.testing.assert_allclose(fields[name], values, rtol=1e-8, err_msg=name)
