"""What patsy and statsmodels make of a formula on the owners' pooled rows."""

import re
import warnings

import numpy as np
import pandas as pd
import patsy
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import WLS

TOLERANCE = 1e-7
_FAMILIES = {"binomial": families.Binomial, "poisson": families.Poisson}
_FUNCTIONS = {
    name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
}


def stacked(tables):
    """All rows in one frame, whose column `owner` numbers their tables."""
    return pd.concat([t.assign(owner=n) for n, t in enumerate(tables)], ignore_index=True)


def design_of(formula, rows):
    """y and X by patsy, without the rows that lack a value."""
    names = patsy.EvalEnvironment([{"np": np, **_FUNCTIONS}])
    y, x = patsy.dmatrices(formula, rows, eval_env=names, return_type="dataframe")
    return y.iloc[:, -1], x  # of two words, the later one is the event


def factors_of(term):
    """A term's factors, spelled alike whether rowmesh or patsy has named it."""
    term = re.sub(r"\bC\((\w+)(, Treatment\(.*?\))?\)", r"\1", term.replace("[T.", "["))
    term = term.replace("Intercept", "intercept").replace("np.", "").replace(".0]", "]")
    return frozenset(term.replace(" ", "").split(":"))


def places_among(terms, columns):
    """The place of each of rowmesh's terms among patsy's columns, which must be the same ones."""
    ours, theirs = list(map(factors_of, terms)), list(map(factors_of, columns))
    assert sorted(map(sorted, ours)) == sorted(map(sorted, theirs))
    return list(map(theirs.index, ours))


def by_statsmodels(tables, formula, family="gaussian", *, where=None, errors=None, **columns):
    """`columns` are those of rowmesh's options offset, exposure, row_weights and groups."""
    rows = stacked(tables).dropna(subset=list(columns.values()))
    rows = rows.query(where) if where else rows
    y, x = design_of(formula, rows)
    rows = rows.loc[x.index]
    given = {option: rows[name].to_numpy() for option, name in columns.items()}
    how = {}
    if errors == "robust":
        how = {"cov_type": "HC1" if family == "gaussian" else "HC0"}
    elif errors == "grouped":
        groups = rows.groupby(["owner", columns["groups"]]).ngroup().to_numpy()
        how = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    weights = given.get("row_weights")
    if family == "gaussian":
        return WLS(y - given.get("offset", 0), x, 1.0 if weights is None else weights).fit(**how)
    beside = {name: given.get(name) for name in ("offset", "exposure")}
    model = GLM(y, x, _FAMILIES[family](), var_weights=weights, **beside)
    # Its errors come from the weights before its last step, so it starts again at its own answer.
    coef = model.fit(tol=1e-11, maxiter=200).params
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "cov_type not fully supported with var_weights")
        return model.fit(start_params=model.fit(start_params=coef).params, **how)


def assert_close(found, expected, name="", floor=0.0):
    """They agree to the tolerance, as a share of each value, or of `floor` where that is larger."""
    scale = np.maximum(np.abs(expected), floor)
    scale = np.where(scale > 0, scale, 1.0)
    found, expected = np.asarray(found) / scale, np.asarray(expected) / scale
    np.testing.assert_allclose(found, expected, 0, TOLERANCE, equal_nan=False, err_msg=name)


def assert_same_fit(result, expected):
    """Every figure of a result is that of statsmodels' fit."""
    assert result.status == "solved", result.message
    places = places_among(result.terms, expected.params.index)
    assert (result.rows, result.rank) == (expected.nobs, len(places))
    stderr, (lower, upper) = expected.bse.iloc[places], expected.conf_int().to_numpy()[places].T
    figures = {"coef": expected.params.iloc[places], "lower": lower, "upper": upper}
    for name, values in figures.items():  # any of these may be near 0 by chance
        assert_close(getattr(result, name), values, name, floor=stderr / 100)
    assert_close(result.stderr, stderr, "stderr")
    covariance = expected.cov_params().to_numpy()[np.ix_(places, places)]
    assert_close(result.covariance, covariance, "covariance", floor=np.outer(stderr, stderr))
    assert (result.z is None) == expected.use_t
    statistics = result.t if expected.use_t else result.z
    assert_close(statistics, expected.tvalues.iloc[places], "t or z", floor=0.01)
    logarithms = (np.log(np.maximum(p, 1e-300)) for p in (result.p, expected.pvalues.iloc[places]))
    assert_close(*logarithms, "log p", floor=1.0)
    is_linear = isinstance(expected.model, WLS)
    assert_close(result.deviance, expected.ssr if is_linear else expected.deviance, "deviance")
    assert_close(result.aic, expected.aic, "aic")
    ratios = result.ratio, result.ratio_lower, result.ratio_upper
    for ratio, values in zip(ratios, figures.values(), strict=True):
        if is_linear:
            assert ratio is None
        else:
            assert_close(np.log(ratio), values, "ratio", floor=1.0)


def assert_like_pooled(result, tables, formula, family="gaussian", **options):
    assert_same_fit(result, by_statsmodels(tables, formula, family, **options))
