"""Every option of a solve, a fit and a cohort's table, each declared once.

An option is a key of a TypedDict, so type checkers know it as a keyword of `rowmesh.solve` or
`rowmesh.fit`. Its `Spec` gives the rest: `flags.py` makes its flag, `keywords.py` its entry in
`help()`, and `options.py` the checked attribute that the code reads.
"""

import csv
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from enum import Enum
from pathlib import Path
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    TypedDict,
    get_args,
    get_type_hints,
)

from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field

from rowmesh.job.topology import TOPOLOGIES, Topology
from rowmesh_peer.limits import MAX_PEERS
from rowmesh_peer.protocol.model.job import DEFAULT_GRACE, METHODS, Job
from rowmesh_peer.protocol.model.objectives import OBJECTIVES, those_taking
from rowmesh_peer.protocol.model.specification import Errors, Family

DEFAULT_PEERS = 4
DEFAULT_PERIOD = 10.0  # in milliseconds
DEFAULT_SMALLEST_CELL = 3


class Group(Enum):
    """The headings of `--help`, in their order."""

    PROBLEM = "problem"
    MODEL = "model"
    COHORT = "columns"
    ROWS = "rows"
    INFERENCE = "weights and standard errors"
    PENALISED = "penalised models"
    METHOD = "method"
    STOPPING = "stopping"
    PEERS = "peers"
    SIMULATION = "simulation"
    OUTPUT = "output"
    TABLES = "tables"


@dataclass(frozen=True)
class Spec:
    """What there is to know about an option, besides its name and its type."""

    group: Group
    help: str  # for both `--help` and `help()`
    metavar: str | None = None  # what stands for the value in `--help`
    _: KW_ONLY
    default: object = None
    choices: Collection[str] | None = None  # the only values that the flag takes
    check: object = None  # the type that pydantic validates, if not the declared one
    repeats: bool = False  # whether the flag may be repeated, each time with one or more names
    python: str = ""  # a sentence for `help()` on values that only Python can give

    @property
    def description(self) -> str:
        """The help, with the default where that is a name or a number."""
        if self.default is None or isinstance(self.default, bool | tuple):
            return self.help
        shown = f"{self.default:g}" if isinstance(self.default, float) else self.default
        return f"{self.help} (default: {shown})"


class Declaration(NamedTuple):
    name: str
    annotation: Any  # the type that a caller in Python may give
    spec: Spec


def declarations(keywords: Any) -> list[Declaration]:
    """List the options that one of the TypedDicts below declares, group by group."""
    annotated = get_type_hints(keywords, include_extras=True)
    found = [
        Declaration(name, hint, get_args(annotated[name])[1])
        for name, hint in get_type_hints(keywords).items()
    ]
    return sorted(found, key=lambda each: list(Group).index(each.spec.group))


def name_list(given: Any) -> Any:
    """Read names from a list, or from text with commas, where a name with a comma is quoted."""
    if isinstance(given, str):
        cells = next(csv.reader([" ".join(given.splitlines())], skipinitialspace=True), [])
        return tuple(cell.strip() for cell in cells if cell.strip())
    if type(given) in (int, float):  # a code such as -99
        return (str(given),)
    return tuple(map(str, given)) if hasattr(given, "__iter__") else given


def _pairs(given: Any) -> Any:
    """Read pairs such as ward=B as `name_list` does, or from a mapping."""
    if isinstance(given, Mapping):
        return tuple(f"{name}={value}" for name, value in given.items())
    return name_list(given)


File = str | os.PathLike[str]
_Path = Annotated[str, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, Path) else v)]
_Names = Annotated[tuple[str, ...], BeforeValidator(name_list)]
_PeerCount = Annotated[int, Field(ge=1, le=MAX_PEERS)]
_WholeNumber = Annotated[int, Field(ge=0)]
_Transport = Literal["grpc", "memory"]
TRANSPORTS = get_args(_Transport)

# The declarations are laid out by hand, as a table: the name and type, and then the Spec.
# fmt: off


class _SharedKeywords(TypedDict, total=False):
    """The options that mean the same for every kind of job."""

    tol: Annotated[float | None, Spec(
        Group.STOPPING,
        "the relative residual and gap that count as solved (default: 1e-9; 1e-6 for the flow)")]
    timeout: Annotated[float | None, Spec(
        Group.STOPPING, "the seconds after which to give up and return the best estimate", "S")]
    grace: Annotated[float | None, Spec(
        Group.STOPPING, "the seconds to wait for a lost peer", "S", default=DEFAULT_GRACE)]
    topology: Annotated[Topology | None, Spec(
        Group.PEERS,
        f"how local peers are linked: {', '.join(TOPOLOGIES)} or a file of edges (default: ring); "
        "in a simulation, several between commas take turns", "T", check=Any,
        python="Also a list of edges or a networkx graph, and in a simulation a list of graphs.")]
    without: Annotated[Iterable[str] | None, Spec(
        Group.PEERS, "run without these peers of the cluster, if the others are still connected",
        "NAME", default=(), check=_Names, repeats=True, python="A name or a list of names.")]
    transport: Annotated[str | None, Spec(
        Group.PEERS, "grpc for a process for each local peer, or memory for a simulation",
        default="grpc", choices=TRANSPORTS, check=_Transport)]


class SolveKeywords(_SharedKeywords, total=False):
    """The options of a solve."""

    objective: Annotated[str | None, Spec(
        Group.PROBLEM, "what to minimise", default="l1", choices=OBJECTIVES)]
    penalty: Annotated[float | None, Spec(
        Group.PROBLEM, "the lasso's beta, in |Ax - b|^2 / 2 + beta |x|_1", "BETA")]
    sigma: Annotated[float | None, Spec(
        Group.PROBLEM, "for l1 on noisy data: allow |Ax - b| up to this, in the units of b", "S")]
    quantile: Annotated[float | None, Spec(
        Group.PROBLEM, "for the objective quantile: which one, above 0 and below 1", "TAU")]
    threshold: Annotated[float | None, Spec(
        Group.PROBLEM, "for huber: the weighted residual beyond which the loss is linear", "C")]
    weights: Annotated[ArrayLike | File | None, Spec(
        Group.PROBLEM, f"a weight of 0 or more for each column, for {those_taking('weights')}",
        "FILE", check=Any, python="An array or a file.")]
    row_weights: Annotated[ArrayLike | File | None, Spec(
        Group.PROBLEM,
        "a weight above 0 that multiplies each row, such as 1/sigma for a meter: a file, or the "
        "column of A's table that holds them", "FILE", check=Any,
        python="Also an array, a mapping or a Series; with owners, also a list of one for each.")]
    real: Annotated[bool | None, Spec(
        Group.PROBLEM, "require a real x, though A or b is complex; bounds are then allowed",
        default=False)]
    nonnegative: Annotated[bool | None, Spec(
        Group.PROBLEM, "require x >= 0", default=False)]
    lower: Annotated[ArrayLike | File | None, Spec(
        Group.PROBLEM, "a lower bound on x: a number, or a file with one (or -inf) for each column",
        "BOUND", check=Any, python="Also an array, a mapping or a Series.")]
    upper: Annotated[ArrayLike | File | None, Spec(
        Group.PROBLEM, "an upper bound on x: a number, or a file with one (or inf) for each column",
        "BOUND", check=Any, python="Also an array, a mapping or a Series.")]
    union: Annotated[bool | None, Spec(
        Group.PROBLEM, "let each owner have only the columns that it touches, matched by name",
        default=False)]

    method: Annotated[str | None, Spec(
        Group.METHOD, "how the peers work: private sends only masked sums, and flow is the paper's",
        default="gossip", choices=METHODS)]
    no_finish: Annotated[bool | None, Spec(
        Group.METHOD, "gossip alone, without the exact finish that one peer leads", default=False)]
    step: Annotated[float | None, Spec(
        Group.METHOD, f"the flow's step (default: {Job.step:g})", "H")]
    delta_bar: Annotated[float | None, Spec(
        Group.METHOD, f"the flow's fading gain (default: {Job.delta_bar:g})", "D")]
    delta: Annotated[float | None, Spec(
        Group.METHOD, f"the flow's lasting gain (default: {Job.delta:g})", "D")]

    peers: Annotated[int | None, Spec(
        Group.PEERS, f"how many to start (default: {DEFAULT_PEERS}, or fewer for fewer rows)", "N",
        check=_PeerCount, python="An operator gets one by default.")]
    partition: Annotated[ArrayLike | File | None, Spec(
        Group.PEERS,
        "how to split the rows: in-order (default); graph, so that peers share few columns of a "
        "large sparse system; or a file with the number of each row's peer", "HOW",
        check=Any, python="Also an array of those numbers.")]
    seed: Annotated[int | None, Spec(
        Group.PEERS, "the seed of the simulation and of the random topology",
        default=0, check=_WholeNumber)]

    loss: Annotated[float | None, Spec(
        Group.SIMULATION, "the share of messages that the simulation loses", "P",
        check=Annotated[float, Field(ge=0, lt=1)])]
    delay: Annotated[float | None, Spec(
        Group.SIMULATION, "the simulation's mean delay of a message, in milliseconds", "MS",
        check=Annotated[float, Field(ge=0, le=60_000)])]
    period: Annotated[float | None, Spec(
        Group.SIMULATION,
        f"the milliseconds that each of several graphs is in force (default: {DEFAULT_PERIOD:g})",
        "MS", check=Annotated[float, Field(ge=0.001, le=60_000)])]
    start: Annotated[ArrayLike | File | None, Spec(
        Group.SIMULATION, "the state that all simulated peers start from, or a row for each",
        "FILE", check=Any, python="An array or a file.")]
    record: Annotated[bool | None, Spec(
        Group.SIMULATION,
        "keep each simulated peer's state after every round, for the plot and the result's states",
        default=False)]

    out: Annotated[File | None, Spec(
        Group.OUTPUT, "write x to this .csv, .npy, .mtx or .mat file", "FILE", check=_Path)]
    residuals: Annotated[File | None, Spec(
        Group.OUTPUT, "write b - Ax to this file, in the same formats", "FILE", check=_Path)]
    trace: Annotated[File | None, Spec(
        Group.OUTPUT, "write the run's history to this file, as CSV", "FILE", check=_Path)]
    plot: Annotated[File | None, Spec(
        Group.OUTPUT, "draw convergence, solution and network in this file", "FILE", check=_Path)]


class TextKeywords(TypedDict, total=False):
    """How to read a table. Every command that reads one has these flags; `missing` is for fits."""

    index: Annotated[bool | str | None, Spec(
        Group.TABLES, "whether the first column labels the rows, or the name of one that does",
        "{yes,no,COLUMN}", python="Give True, False or the name.")]
    delimiter: Annotated[str | None, Spec(
        Group.TABLES, "what separates the cells of a text file",
        check=Literal[",", ";", "\t", " ", "|"], python="Give the character itself.")]
    decimal: Annotated[str | None, Spec(
        Group.TABLES, "the decimal mark",
        check=Literal[".", ","], python="Give the character itself.")]
    encoding: Annotated[str | None, Spec(
        Group.TABLES, "the text's encoding, such as cp1251", "NAME")]
    skip: Annotated[int | None, Spec(
        Group.TABLES, "how many lines to ignore at the start", "N", default=0, check=_WholeNumber)]
    missing: Annotated[Iterable[str | float] | None, Spec(
        Group.TABLES, "the words and codes for a missing value, in place of NA, null and the like",
        "A,B", check=_Names)]


class _StudyKeywords(_SharedKeywords, TextKeywords, total=False):
    """The options that a fit and a cohort's table share."""

    where: Annotated[str | None, Spec(
        Group.ROWS, "use only the rows that meet a condition, such as \"age >= 65 and sex == 'F'\"",
        "CONDITION")]
    complete_on: Annotated[Iterable[str] | None, Spec(
        Group.ROWS, "use only the rows that have values in these columns too", "A,B",
        default=(), check=_Names)]

    peers: Annotated[int | None, Spec(
        Group.PEERS, "split a single table among this many local peers (default: 1)", "N",
        check=_PeerCount)]


class DescribeKeywords(_StudyKeywords, total=False):
    """The options of a cohort's table."""

    columns: Annotated[Iterable[str] | None, Spec(
        Group.COHORT, "the columns to describe (default: all)", "A,B", check=_Names)]
    by: Annotated[str | None, Spec(
        Group.COHORT, "also give the figures for each level of this column", "COLUMN")]
    categorical: Annotated[Iterable[str] | None, Spec(
        Group.COHORT, "the columns whose numbers are a category's levels; text always is", "A,B",
        default=(), check=_Names)]
    min_level_rows: Annotated[int | None, Spec(
        Group.COHORT, "withhold smaller cells; an owner's own rule may ask for more", "N",
        default=DEFAULT_SMALLEST_CELL, check=Annotated[int, Field(ge=1, lt=1 << 32)])]

    out: Annotated[File | None, Spec(
        Group.OUTPUT, "write the table to this .csv or .json file", "FILE", check=_Path)]


class FitKeywords(_StudyKeywords, total=False):
    """The options of a fit. Those that a solve has too, such as `seed`, mean another thing here."""

    outcome: Annotated[str | None, Spec(
        Group.MODEL, "the column to be explained", "COLUMN")]
    predictors: Annotated[Iterable[str] | None, Spec(
        Group.MODEL, "the columns that explain it (default: all others)", "A,B", check=_Names)]
    formula: Annotated[str | None, Spec(
        Group.MODEL, 'in place of those two, a formula such as "y ~ age + log(bmi) + sex*ward"',
        "FORMULA")]
    family: Annotated[str | None, Spec(
        Group.MODEL, "gaussian for a linear model, binomial for a logistic one, poisson for counts",
        default="gaussian", choices=tuple(map(str, Family)),
        check=Literal["gaussian", "binomial", "poisson"])]
    categorical: Annotated[Iterable[str] | None, Spec(
        Group.MODEL, "the predictors whose numbers are a category's levels; text always is", "A,B",
        default=(), check=_Names)]
    reference: Annotated[Mapping[str, object] | Iterable[str] | None, Spec(
        Group.MODEL,
        "the level that others are compared with, also in a binomial outcome (default: the first)",
        "COLUMN=LEVEL", default=(), check=Annotated[tuple[str, ...], BeforeValidator(_pairs)],
        repeats=True, python="Also a dictionary.")]
    no_intercept: Annotated[bool | None, Spec(
        Group.MODEL, "fit no intercept", default=False)]
    offset: Annotated[str | None, Spec(
        Group.MODEL, "a column that is added to the linear predictor as it is", "COLUMN")]
    exposure: Annotated[str | None, Spec(
        Group.MODEL, "for poisson: the column of times at risk, whose logarithm is an offset",
        "COLUMN")]

    row_weights: Annotated[str | None, Spec(
        Group.INFERENCE, "a column of weights above 0, each inverse to its row's variance",
        "COLUMN")]
    errors: Annotated[str | None, Spec(
        Group.INFERENCE, "robust allows for unequal variances, and grouped for related rows too",
        default="classical", choices=tuple(map(str, Errors)),
        check=Literal["classical", "robust", "grouped"])]
    groups: Annotated[str | None, Spec(
        Group.INFERENCE, "for grouped errors: the column that names each owner's groups", "COLUMN")]

    alpha: Annotated[float | None, Spec(
        Group.PENALISED, "the penalty's weight, as in scikit-learn's ElasticNet", "A")]
    l1_ratio: Annotated[float | None, Spec(
        Group.PENALISED, "the l1 norm's share: 1 for the lasso (default), 0 for ridge", "R")]
    standardize: Annotated[bool | None, Spec(
        Group.PENALISED, "penalise each coefficient times its term's pooled standard deviation",
        default=False)]
    nonnegative: Annotated[bool | None, Spec(
        Group.PENALISED, "let only the intercept be negative", default=False)]
    cv: Annotated[int | None, Spec(
        Group.PENALISED, "choose alpha by cross-validation in this many folds", "K")]
    seed: Annotated[int | None, Spec(
        Group.PENALISED, "the seed that the folds are drawn with", default=0, check=_WholeNumber)]

    out: Annotated[File | None, Spec(
        Group.OUTPUT, "write the coefficients to this .csv or .json file", "FILE", check=_Path)]
    plot: Annotated[File | None, Spec(
        Group.OUTPUT, "draw the coefficients, or a forest plot of their ratios, in this file",
        "FILE", check=_Path)]

# fmt: on
