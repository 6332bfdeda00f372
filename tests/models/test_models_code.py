"""A formula or a condition that holds code is refused, and none of it is run.

Each piece of code would only add a mark to a list that this module lends to the builtins.
"""

import builtins

import formulaic
import pytest

import rowmesh
from support.admissions import admissions, attempt, solved

(TABLE,) = admissions((30,))
CODE = [
    "mark()",
    "mark(age)",
    "log(mark())",
    "mark.__call__()",
    "__import__('builtins').mark()",
    "eval('mark()')",
    "(lambda: mark())()",
    "[mark() for _ in 'a'][0]",
    "(mark() if True else age)",
    "(x := mark())",
    "age.map(mark)",
    "age.__class__(mark())",
    "age[mark()]",
    "np.vectorize(mark)(age)",
    "np.log(age, out=mark())",
    "log(*[mark()])",
    "f'{mark()}'",
    "Q(mark())",
    "Q('age' * mark())",
    "C(ward, mark())",
    "C(ward, Treatment(mark()))",
    "C(ward, Treatment(reference=mark()))",
    "C(ward, levels=[mark()])",
    "center(mark())",
    "ｍａｒｋ()",  # Python reads these letters as the plain ones
]
FORMULAS = ["stay ~ {}", "stay ~ age:I({})", "stay ~ {{{}}}", "{} ~ age", "{{{}}} ~ ."]
CONDITIONS = ["{}", "age > 0 or {} > 0", "age in [{}]"]


@pytest.fixture
def marks(monkeypatch):
    made = []
    monkeypatch.setattr(builtins, "mark", lambda *_: made.append("run") or 1, raising=False)
    return made


@pytest.mark.parametrize("formula", ["stay ~ I(age * mark())", "{mark(age) * stay} ~ age"])
def test_formulaic_on_its_own_would_leave_a_mark(marks, formula):
    formulaic.model_matrix(formula, TABLE)
    assert marks


@pytest.mark.parametrize("code", CODE)
def test_code_is_refused_unrun(marks, code):
    for formula in FORMULAS:
        with pytest.raises(rowmesh.InputError):
            attempt(TABLE, formula.format(code))
    for where in CONDITIONS:
        with pytest.raises(rowmesh.InputError):
            attempt(TABLE, "stay ~ age", where=where.format(code))
        with pytest.raises(rowmesh.InputError):
            rowmesh.describe(TABLE, where=where.format(code), transport="memory")
    assert not marks


@pytest.mark.parametrize(
    "right", ["Q('mark()')", "`mark()`", "I(`mark()`)", "age.real", "I(age.size)", "I(np.pi * age)"]
)
def test_quoted_code_and_attributes_are_only_names_of_columns(marks, right):
    with pytest.raises(rowmesh.InputError, match="no column"):
        attempt(TABLE, f"stay ~ {right}")
    assert not marks


@pytest.mark.parametrize(
    "right", ["age; mark()", "age\nmark()", "I(age); mark()", "I(age)(mark())"]
)
def test_code_after_a_formula_is_refused_unrun(marks, right):
    with pytest.raises(rowmesh.InputError):
        attempt(TABLE, f"stay ~ {right}")
    assert not marks


@pytest.mark.parametrize("right", [".", "log(`mark()`) + C(ward, Treatment('mark()'))"])
def test_code_in_a_tables_names_and_levels_stays_text(marks, right):
    table = TABLE[["stay", "ward"]].replace("B", "mark()").assign(**{"mark()": TABLE.age})
    result = solved(table, f"stay ~ {right}", where="ward == 'mark()' or `mark()` > 0")
    assert result.rows == len(result.predict(table)) == 30
    assert any("mark()" in term for term in result.terms)
    assert not marks
