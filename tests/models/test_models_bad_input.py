"""A model that cannot be fitted gets an error that names the cause, and no traceback."""

import contextlib
import re
import warnings

import numpy as np
import pytest

import rowmesh
from rowmesh import cli
from support.admissions import admissions, attempt, solved
from support.clinics import saved
from support.pooled_models import assert_like_pooled

TABLES = admissions((30, 40))
OUTSIDE = {
    "log(dose)": 0,
    "log10(dose)": -1,
    "log2(dose - 0.1)": 0.1,
    "log1p(dose)": -1,
    "sqrt(dose)": -1e-9,
    "I(age / dose)": 0,
    "I(dose**-1)": 0,
    "I(dose**0.5)": -4,
    "exp(dose)": 1000,
    "I(log(dose) > 0)": -2,
    "I(0 * log(dose))": 0,
}


def with_dose(value):
    """The second table has this value in one row."""
    tables = [table.assign(dose=table.years) for table in TABLES]
    tables[1].loc[5, "dose"] = value
    return tables


@pytest.mark.parametrize(("variable", "value"), OUTSIDE.items())
def test_a_value_outside_a_domain_is_refused_by_its_table_and_column(variable, value):
    for formula in (f"stay ~ bmi + {variable}", f"{variable} ~ bmi"):
        with pytest.raises(
            rowmesh.InputError, match=r"table 2: .*'dose' has a value .* not defined"
        ):
            attempt(with_dose(value), formula)


def test_a_value_outside_a_domain_does_no_harm_in_a_row_that_is_left_out():
    tables, formula = with_dose(0), "stay ~ age + log(dose)"
    assert_like_pooled(solved(tables, formula, where="dose > 0"), tables, formula, where="dose > 0")
    tables[1].loc[5, "age"] = np.nan
    assert solved(tables, formula).dropped == 1


@pytest.mark.parametrize(
    ("options", "value"),
    [
        ({"row_weights": "dose"}, 0),
        ({"row_weights": "dose"}, -1),
        ({"exposure": "dose"}, 0),
        ({"exposure": "dose"}, -1),
        ({"offset": "dose"}, np.inf),
        ({"formula": "dose ~ age"}, -1),
    ],
)
def test_a_bad_weight_exposure_offset_or_count_is_refused_by_its_column(options, value):
    with pytest.raises(rowmesh.InputError, match="'dose'"):
        attempt(with_dose(value), **{"formula": "visits ~ age", "family": "poisson"} | options)


BAD = [
    ({"formula": "stay"}, "outcome, then ~"),
    ({"formula": ""}, "formula"),
    ({"formula": "~ age"}, "outcome, then ~"),
    ({"formula": "stay ~"}, "outcome, then ~"),
    ({"formula": "stay ~ age ~ bmi"}, "outcome, then ~"),
    ({"formula": "stay + died ~ age"}, "outcome, then ~"),
    ({"formula": "stay ~ age +"}, "cannot be read"),
    ({"formula": "stay ~ (age + bmi"}, "cannot be read"),
    ({"formula": "stay ~ log(age"}, "cannot be read"),
    ({"formula": "stay ~ age bmi"}, "cannot be read"),
    ({"formula": "stay ~ `age"}, "cannot be read"),
    ({"formula": "stay ~ stay + age"}, "outcome is among the predictors"),
    ({"formula": "stay ~ height"}, "no column 'height'"),
    ({"formula": "stay ~ 0"}, "no term|nothing"),
    ({"formula": "stay ~ 2*age"}, "inside I"),
    ({"formula": "stay ~ age > 60"}, "inside I"),
    ({"formula": "stay ~ age + (1 | doctor)"}, "random effects"),
    ({"formula": "stay ~ poly(age, 2)"}, "no function 'poly'"),
    ({"formula": "stay ~ age + offset(shift)"}, "--offset"),
    ({"formula": "stay ~ log(age, 2)"}, "one argument"),
    ({"formula": "stay ~ log(ward)"}, "'ward' holds text"),
    ({"formula": "stay ~ I(age**7)"}, "power"),
    ({"formula": "stay ~ I((age**3)**3)"}, "degree"),
    ({"formula": "stay ~ I(age**bmi)"}, "power"),
    ({"formula": "stay ~ I(age / 0)"}, "divides by 0"),
    ({"formula": "stay ~ I(1e999 * age)"}, "number"),
    ({"formula": "stay ~ I(3)"}, "no column"),
    ({"formula": "stay ~ I('age')"}, "no column"),
    ({"formula": "stay ~ C(log(age))"}, "name of a column"),
    ({"formula": "stay ~ C(ward, Sum)"}, "Treatment"),
    ({"formula": "stay ~ I(" + "-" * 5000 + "age)"}, "cannot be read|nested"),
    ({"formula": "stay ~ " + " + ".join(["age"] * 5000)}, "longer than"),
    ({"formula": "stay ~ ((.)**6)**6"}, "too many"),
    ({"formula": "stay ~ age", "outcome": "stay"}, "leave out"),
    ({"formula": "ward ~ age"}, "'ward'"),
    ({"formula": "ward ~ age", "family": "binomial"}, "'ward'"),
    ({"formula": "visits ~ age", "family": "binomial"}, "'visits'"),
    ({"formula": "sex ~ age", "family": "poisson"}, "'sex'"),
    ({"formula": "died ~ age", "family": "probit"}, "family"),
    ({"formula": "died ~ age", "family": "binomial", "exposure": "years"}, "exposure is for"),
    ({"formula": "stay ~ age", "offset": "ward"}, "'ward' holds text"),
    ({"formula": "stay ~ age", "row_weights": "sex"}, "'sex' holds text"),
    ({"formula": "stay ~ age", "row_weights": "w"}, "no column 'w'"),
    ({"formula": "stay ~ age", "errors": "HC3"}, "errors"),
    ({"formula": "stay ~ age", "errors": "grouped"}, "needs (--)?groups"),
    ({"formula": "stay ~ age", "groups": "doctor"}, "groups is for"),
    ({"formula": "stay ~ age", "errors": "robust", "alpha": 0.1}, "no standard errors"),
    ({"formula": "stay ~ age", "where": "age >> 3"}, "where"),
    ({}, "outcome.*formula"),
]


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    return [str(path) for path in saved(TABLES, tmp_path_factory.mktemp("tables"))]


@pytest.mark.parametrize(("options", "complaint"), BAD, ids=lambda each: str(each)[:60])
def test_from_python_and_on_the_command_line(paths, capsys, options, complaint):
    with pytest.raises(rowmesh.InputError, match=complaint):
        attempt(TABLES, **options)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    try:
        code = cli.main(["fit", *paths, *flags, "--transport", "memory"])
    except SystemExit as ending:
        code = ending.code
    printed = capsys.readouterr()
    assert (code, printed.out) == (2, "")
    assert re.search(complaint, printed.err)
    assert "Traceback" not in printed.err and len(printed.err.splitlines()[-1]) < 500


WORDS = [
    *(
        "age",
        "ward",
        "sex",
        "stay",
        ".",
        "1",
        "0",
        "2",
        "0.5",
        "'A'",
        "`",
        "True",
        "log(",
        "I(",
        "C(",
    ),
    *("Q(", "c(", "Treatment(", "in", "not", "and", "%in%", "**", "==", "<=", " ", "\\", "\0"),
    *"()()+-*/:^~,[]{}=<|%'",
]


@pytest.mark.parametrize("count", [300, pytest.param(15_000, marks=pytest.mark.slow)])
def test_mistyped_formulas_and_conditions_raise_nothing_but_input_errors(count):
    random, fitted = np.random.default_rng(count), 0
    sound = {
        "formula": "stay ~ ( log( age ) + C( ward , Treatment( 'B' ) ) ) ** 2 + I( bmi / 2 ) : sex",
        "where": "not ( age / 2 <= 20 ) and ward in [ 'A' , 'B' ] | sex == 'F'",
    }
    for _ in range(count):
        option = str(random.choice(list(sound)))
        words = sound[option].split()
        for place in random.integers(len(words), size=random.integers(1, 4)):
            typed = WORDS[random.integers(len(WORDS))]
            words[place] = ("", typed, f"{typed} {words[place]}")[random.integers(3)]
        options = {"formula": "stay ~ 1", option: " ".join(words)}
        with contextlib.suppress(rowmesh.InputError), warnings.catch_warnings(action="ignore"):
            fitted += attempt(TABLES[0], **options).status == "solved"
    assert 0 < fitted < count
