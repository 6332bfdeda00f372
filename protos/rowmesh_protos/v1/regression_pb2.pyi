from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Variable(_message.Message):
    __slots__ = ("name", "role", "levels", "notes")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ROLE_FIELD_NUMBER: _ClassVar[int]
    LEVELS_FIELD_NUMBER: _ClassVar[int]
    NOTES_FIELD_NUMBER: _ClassVar[int]
    name: str
    role: str
    levels: _containers.RepeatedScalarFieldContainer[str]
    notes: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, name: _Optional[str] = ..., role: _Optional[str] = ..., levels: _Optional[_Iterable[str]] = ..., notes: _Optional[_Iterable[str]] = ...) -> None: ...

class Expression(_message.Message):
    __slots__ = ("operation", "operands", "text", "number")
    OPERATION_FIELD_NUMBER: _ClassVar[int]
    OPERANDS_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    operation: str
    operands: _containers.RepeatedCompositeFieldContainer[Expression]
    text: str
    number: float
    def __init__(self, operation: _Optional[str] = ..., operands: _Optional[_Iterable[_Union[Expression, _Mapping]]] = ..., text: _Optional[str] = ..., number: _Optional[float] = ...) -> None: ...

class Specification(_message.Message):
    __slots__ = ("family", "errors", "has_formula", "effects", "derived", "where", "offset", "exposure", "row_weights", "groups")
    class Effect(_message.Message):
        __slots__ = ("variables",)
        VARIABLES_FIELD_NUMBER: _ClassVar[int]
        variables: _containers.RepeatedScalarFieldContainer[str]
        def __init__(self, variables: _Optional[_Iterable[str]] = ...) -> None: ...
    FAMILY_FIELD_NUMBER: _ClassVar[int]
    ERRORS_FIELD_NUMBER: _ClassVar[int]
    HAS_FORMULA_FIELD_NUMBER: _ClassVar[int]
    EFFECTS_FIELD_NUMBER: _ClassVar[int]
    DERIVED_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    EXPOSURE_FIELD_NUMBER: _ClassVar[int]
    ROW_WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    family: str
    errors: str
    has_formula: bool
    effects: _containers.RepeatedCompositeFieldContainer[Specification.Effect]
    derived: _containers.RepeatedCompositeFieldContainer[Expression]
    where: Expression
    offset: str
    exposure: str
    row_weights: str
    groups: str
    def __init__(self, family: _Optional[str] = ..., errors: _Optional[str] = ..., has_formula: bool = ..., effects: _Optional[_Iterable[_Union[Specification.Effect, _Mapping]]] = ..., derived: _Optional[_Iterable[_Union[Expression, _Mapping]]] = ..., where: _Optional[_Union[Expression, _Mapping]] = ..., offset: _Optional[str] = ..., exposure: _Optional[str] = ..., row_weights: _Optional[str] = ..., groups: _Optional[str] = ...) -> None: ...

class Model(_message.Message):
    __slots__ = ("outcome", "predictors", "intercept", "alpha", "l1_ratio", "standardize", "folds", "seed", "rows", "dropped", "holders", "min_rows", "min_level_rows", "complete_on", "specification")
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    PREDICTORS_FIELD_NUMBER: _ClassVar[int]
    INTERCEPT_FIELD_NUMBER: _ClassVar[int]
    ALPHA_FIELD_NUMBER: _ClassVar[int]
    L1_RATIO_FIELD_NUMBER: _ClassVar[int]
    STANDARDIZE_FIELD_NUMBER: _ClassVar[int]
    FOLDS_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FIELD_NUMBER: _ClassVar[int]
    HOLDERS_FIELD_NUMBER: _ClassVar[int]
    MIN_ROWS_FIELD_NUMBER: _ClassVar[int]
    MIN_LEVEL_ROWS_FIELD_NUMBER: _ClassVar[int]
    COMPLETE_ON_FIELD_NUMBER: _ClassVar[int]
    SPECIFICATION_FIELD_NUMBER: _ClassVar[int]
    outcome: Variable
    predictors: _containers.RepeatedCompositeFieldContainer[Variable]
    intercept: bool
    alpha: float
    l1_ratio: float
    standardize: bool
    folds: int
    seed: int
    rows: int
    dropped: int
    holders: int
    min_rows: int
    min_level_rows: int
    complete_on: _containers.RepeatedScalarFieldContainer[str]
    specification: Specification
    def __init__(self, outcome: _Optional[_Union[Variable, _Mapping]] = ..., predictors: _Optional[_Iterable[_Union[Variable, _Mapping]]] = ..., intercept: bool = ..., alpha: _Optional[float] = ..., l1_ratio: _Optional[float] = ..., standardize: bool = ..., folds: _Optional[int] = ..., seed: _Optional[int] = ..., rows: _Optional[int] = ..., dropped: _Optional[int] = ..., holders: _Optional[int] = ..., min_rows: _Optional[int] = ..., min_level_rows: _Optional[int] = ..., complete_on: _Optional[_Iterable[str]] = ..., specification: _Optional[_Union[Specification, _Mapping]] = ...) -> None: ...

class Cohort(_message.Message):
    __slots__ = ("variables", "by", "where", "complete_on", "rows", "dropped", "holders", "min_level_rows")
    VARIABLES_FIELD_NUMBER: _ClassVar[int]
    BY_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    COMPLETE_ON_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FIELD_NUMBER: _ClassVar[int]
    HOLDERS_FIELD_NUMBER: _ClassVar[int]
    MIN_LEVEL_ROWS_FIELD_NUMBER: _ClassVar[int]
    variables: _containers.RepeatedCompositeFieldContainer[Variable]
    by: Variable
    where: Expression
    complete_on: _containers.RepeatedScalarFieldContainer[str]
    rows: int
    dropped: int
    holders: int
    min_level_rows: int
    def __init__(self, variables: _Optional[_Iterable[_Union[Variable, _Mapping]]] = ..., by: _Optional[_Union[Variable, _Mapping]] = ..., where: _Optional[_Union[Expression, _Mapping]] = ..., complete_on: _Optional[_Iterable[str]] = ..., rows: _Optional[int] = ..., dropped: _Optional[int] = ..., holders: _Optional[int] = ..., min_level_rows: _Optional[int] = ...) -> None: ...

class Cells(_message.Message):
    __slots__ = ("counts", "means", "deviations")
    COUNTS_FIELD_NUMBER: _ClassVar[int]
    MEANS_FIELD_NUMBER: _ClassVar[int]
    DEVIATIONS_FIELD_NUMBER: _ClassVar[int]
    counts: _containers.RepeatedScalarFieldContainer[float]
    means: _containers.RepeatedScalarFieldContainer[float]
    deviations: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, counts: _Optional[_Iterable[float]] = ..., means: _Optional[_Iterable[float]] = ..., deviations: _Optional[_Iterable[float]] = ...) -> None: ...

class Path(_message.Message):
    __slots__ = ("alphas", "errors", "stderr", "coef")
    ALPHAS_FIELD_NUMBER: _ClassVar[int]
    ERRORS_FIELD_NUMBER: _ClassVar[int]
    STDERR_FIELD_NUMBER: _ClassVar[int]
    COEF_FIELD_NUMBER: _ClassVar[int]
    alphas: _containers.RepeatedScalarFieldContainer[float]
    errors: _containers.RepeatedScalarFieldContainer[float]
    stderr: _containers.RepeatedScalarFieldContainer[float]
    coef: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, alphas: _Optional[_Iterable[float]] = ..., errors: _Optional[_Iterable[float]] = ..., stderr: _Optional[_Iterable[float]] = ..., coef: _Optional[_Iterable[float]] = ...) -> None: ...

class Estimates(_message.Message):
    __slots__ = ("coef", "stderr", "collinear", "rank", "sigma", "r2", "alpha", "path", "deviance", "aic", "groups", "covariance", "wald")
    COEF_FIELD_NUMBER: _ClassVar[int]
    STDERR_FIELD_NUMBER: _ClassVar[int]
    COLLINEAR_FIELD_NUMBER: _ClassVar[int]
    RANK_FIELD_NUMBER: _ClassVar[int]
    SIGMA_FIELD_NUMBER: _ClassVar[int]
    R2_FIELD_NUMBER: _ClassVar[int]
    ALPHA_FIELD_NUMBER: _ClassVar[int]
    PATH_FIELD_NUMBER: _ClassVar[int]
    DEVIANCE_FIELD_NUMBER: _ClassVar[int]
    AIC_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    WALD_FIELD_NUMBER: _ClassVar[int]
    coef: _containers.RepeatedScalarFieldContainer[float]
    stderr: _containers.RepeatedScalarFieldContainer[float]
    collinear: _containers.RepeatedScalarFieldContainer[int]
    rank: int
    sigma: float
    r2: float
    alpha: float
    path: Path
    deviance: float
    aic: float
    groups: int
    covariance: _containers.RepeatedScalarFieldContainer[float]
    wald: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, coef: _Optional[_Iterable[float]] = ..., stderr: _Optional[_Iterable[float]] = ..., collinear: _Optional[_Iterable[int]] = ..., rank: _Optional[int] = ..., sigma: _Optional[float] = ..., r2: _Optional[float] = ..., alpha: _Optional[float] = ..., path: _Optional[_Union[Path, _Mapping]] = ..., deviance: _Optional[float] = ..., aic: _Optional[float] = ..., groups: _Optional[int] = ..., covariance: _Optional[_Iterable[float]] = ..., wald: _Optional[_Iterable[float]] = ...) -> None: ...

class FitQuery(_message.Message):
    __slots__ = ("kind", "number", "vectors")
    class Values(_message.Message):
        __slots__ = ("values",)
        VALUES_FIELD_NUMBER: _ClassVar[int]
        values: _containers.RepeatedScalarFieldContainer[float]
        def __init__(self, values: _Optional[_Iterable[float]] = ...) -> None: ...
    KIND_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    VECTORS_FIELD_NUMBER: _ClassVar[int]
    kind: str
    number: int
    vectors: _containers.RepeatedCompositeFieldContainer[FitQuery.Values]
    def __init__(self, kind: _Optional[str] = ..., number: _Optional[int] = ..., vectors: _Optional[_Iterable[_Union[FitQuery.Values, _Mapping]]] = ...) -> None: ...

class OwnTable(_message.Message):
    __slots__ = ("names",)
    NAMES_FIELD_NUMBER: _ClassVar[int]
    names: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, names: _Optional[_Iterable[str]] = ...) -> None: ...

class TabulateRequest(_message.Message):
    __slots__ = ("names", "categorical", "complete_on", "specification", "describes", "by")
    NAMES_FIELD_NUMBER: _ClassVar[int]
    CATEGORICAL_FIELD_NUMBER: _ClassVar[int]
    COMPLETE_ON_FIELD_NUMBER: _ClassVar[int]
    SPECIFICATION_FIELD_NUMBER: _ClassVar[int]
    DESCRIBES_FIELD_NUMBER: _ClassVar[int]
    BY_FIELD_NUMBER: _ClassVar[int]
    names: _containers.RepeatedScalarFieldContainer[str]
    categorical: _containers.RepeatedScalarFieldContainer[str]
    complete_on: _containers.RepeatedScalarFieldContainer[str]
    specification: Specification
    describes: bool
    by: str
    def __init__(self, names: _Optional[_Iterable[str]] = ..., categorical: _Optional[_Iterable[str]] = ..., complete_on: _Optional[_Iterable[str]] = ..., specification: _Optional[_Union[Specification, _Mapping]] = ..., describes: bool = ..., by: _Optional[str] = ...) -> None: ...

class TabulateResponse(_message.Message):
    __slots__ = ("rows", "dropped", "variables", "min_rows", "min_level_rows", "empty", "unseen")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FIELD_NUMBER: _ClassVar[int]
    VARIABLES_FIELD_NUMBER: _ClassVar[int]
    MIN_ROWS_FIELD_NUMBER: _ClassVar[int]
    MIN_LEVEL_ROWS_FIELD_NUMBER: _ClassVar[int]
    EMPTY_FIELD_NUMBER: _ClassVar[int]
    UNSEEN_FIELD_NUMBER: _ClassVar[int]
    rows: int
    dropped: int
    variables: _containers.RepeatedCompositeFieldContainer[Variable]
    min_rows: int
    min_level_rows: int
    empty: _containers.RepeatedScalarFieldContainer[str]
    unseen: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, rows: _Optional[int] = ..., dropped: _Optional[int] = ..., variables: _Optional[_Iterable[_Union[Variable, _Mapping]]] = ..., min_rows: _Optional[int] = ..., min_level_rows: _Optional[int] = ..., empty: _Optional[_Iterable[str]] = ..., unseen: _Optional[_Iterable[str]] = ...) -> None: ...
