"""What every peer is told about a job.

An error's message is made of texts and `Option`s. An Option is a setting's name and perhaps its
value, which is shown as a flag on the command line and as a keyword in Python.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from operator import index
from typing import Any, SupportsIndex

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.errors import InputError, Option
from rowmesh_peer.graph import Graph
from rowmesh_peer.numerics.fields import COMPLEX, COMPLEX_ROWS, REAL, Field
from rowmesh_peer.numerics.problem.bounds import FREE, NONNEGATIVE, Bounds, Box
from rowmesh_peer.numerics.problem.losses import NoiseBall
from rowmesh_peer.numerics.problem.problem import Problem, has_sign_solvers
from rowmesh_peer.numerics.problem.row_losses import RowLoss
from rowmesh_peer.operators import NEEDS_ENTRIES
from rowmesh_peer.protocol.model.cohort import Cohort
from rowmesh_peer.protocol.model.objectives import OBJECTIVES, those_taking
from rowmesh_peer.protocol.model.regression import Model, check_inference

METHODS = ("gossip", "flow", "private")

# How long a peer may be out of reach before the job ends as `peer_lost`.
DEFAULT_GRACE = 60.0
# The last resort for a job with no --timeout, whose budget in rounds should end it long before.
LONGEST_JOB = 24 * 3600.0

_FOR_REAL_X = "; for a real x, give ", Option("real", True)


@dataclass(frozen=True, eq=False)
class Job:
    """A job's settings. Making one checks them, for the orchestrator and for a peer alike."""

    id: str
    peers: tuple[str, ...]  # their names; `graph` and `root` refer to them by position
    graph: Graph
    root: int
    columns: int  # real ones; a complex unknown takes `field.parts` = 2 of them
    objective: str = "l1"
    method: str = "gossip"
    penalty: float | None = None  # the lasso's factor on the weights
    weights: Vector | None = None  # of each column in the l1 norm
    sigma: float = 0.0  # if not 0, ‖A x − b‖ ≤ σ replaces A x = b
    paired: bool = False  # the columns, and their weights, are those of complex unknowns in pairs
    real: bool = False  # x is real, but the equations are complex, and so are rows in pairs
    matrix_free: bool = False  # whether some peer's A is an operator, known only by its products
    quantile: float | None = None  # the τ of that objective
    threshold: float | None = None  # the |r| beyond which Huber's loss grows linearly
    nonnegative: bool = False
    # Bounds on x, which may be infinite: one for each column, or a single one for all.
    lower: Vector | None = None
    upper: Vector | None = None
    finish: bool = True  # whether a direct method, the *finish*, may take over from gossip
    step: float = 0.02  # the flow's time step
    delta_bar: float = 0.1  # the flow's l1 term has the factor δ̄ / (t + 1) + δ
    delta: float = 0.01
    tol: float = 1e-9
    timeout: float | None = None  # in seconds
    grace: float = DEFAULT_GRACE  # the seconds for which a peer may be out of reach
    own_rows: bool = False  # whether peers bring their rows, rather than being handed them
    names: tuple[str, ...] | None = None  # of the unknowns
    model: Model | None = None  # for a *fit*, which is a regression on the owners' tables
    cohort: Cohort | None = None  # for a job that describes those tables instead
    # Who was handed each row, unless in order. Whoever gathers the dual puts it in order by this.
    row_peers: Indices | None = None
    # If each owner has only some of the `names`: how many of them several owners have.
    shared: int | None = None
    # Whether some owners have further columns, which no other touches and which stay with them.
    keep_local: bool = False
    receipts: tuple[bytes, ...] = ()  # with that: by which each peer knows its names as matched
    untouched: int = 0  # with that: how many unknowns are kept local, though no row touches them
    keep_residuals: bool = False  # whether they stay with the peers, even without `own_rows`
    base: str = ""  # an earlier job whose A the peers have kept, so that they are handed only b

    def __post_init__(self) -> None:
        self._check_network()
        self._check_numbers()
        self._check_bounds()
        self._check_combination()
        if self.keep_local:
            self._check_keeping_local()

    @property
    def private(self) -> bool:
        return self.method == "private"

    @property
    def study(self) -> Model | Cohort | None:
        """What a job on tables of records asks of them. It is None for a solve."""
        return self.model or self.cohort

    @property
    def field(self) -> Field:
        """That of the unknowns."""
        return COMPLEX if self.paired else REAL

    @property
    def row_field(self) -> Field:
        """That of the equations, and so of their residuals and multipliers."""
        return COMPLEX_ROWS if self.real else self.field

    @property
    def unknowns(self) -> int:
        """The number of unknowns. A complex one takes two columns."""
        return self.columns // self.field.parts

    @property
    def complex_rows(self) -> bool:
        """Whether the equations are complex, whatever x is."""
        return self.paired or self.real

    @cached_property
    def problem(self) -> Problem:
        """What the job minimises. Solvers ask this, and never the settings that it comes from."""
        return self.problem_on(self.columns)

    def problem_on(self, columns: int) -> Problem:
        """The problem for a peer with so many columns: the job's, and any that it keeps local."""
        objective = OBJECTIVES[self.objective]
        weights, own_number = self.weights, self.quantile or self.threshold or 0.0
        if weights is None:  # they are 1, or 0 for an objective that takes no weights
            weights = np.full(columns, float("weights" in objective.takes))
        loss = NoiseBall(self.sigma) if self.sigma else objective.loss(own_number)
        penalty = objective.penalty(weights).times(self.penalty or 1.0)
        lower, upper = self._box
        bounds: Bounds = Box(np.broadcast_to(lower, columns), np.broadcast_to(upper, columns))
        # The simplest kind of bounds that serves has the quickest solvers.
        if (upper == math.inf).all() and (lower == -math.inf).all():
            bounds = FREE
        elif (upper == math.inf).all() and not lower.any() and has_sign_solvers(loss, penalty):
            bounds = NONNEGATIVE
        return Problem(loss, penalty, bounds, self.field)

    @property
    def _box(self) -> tuple[Vector, Vector]:
        """The lower and upper bounds that the three settings make together."""
        lower = np.array([-math.inf]) if self.lower is None else self.lower
        upper = np.array([math.inf]) if self.upper is None else self.upper
        return np.maximum(lower, 0.0 if self.nonnegative else -math.inf), upper

    @property
    def only_eliminates(self) -> bool:
        """Whether the job goes straight to elimination, with no gossip and no working set.

        Those would show the unknowns that owners keep local. And no working set can serve a loss on
        single rows, which gossip takes on only under --no-finish.
        """
        return self.keep_local or (self.problem.has_row_loss and self.finish)

    @property
    def weighs_rows(self) -> bool:
        """Whether the rows' weights matter. They do not where A x = b must hold, or in a fit."""
        return not self.problem.loss.enforced and self.study is None

    @property
    def shares_dual(self) -> bool:
        """Whether peers may report their multipliers: only if the orchestrator gave the rows.

        The objective must have multipliers to show, and the method must not be `private`.
        """
        return OBJECTIVES[self.objective].has_dual and not self.own_rows and not self.private

    @property
    def fit_settings(self) -> dict[str, Any] | None:
        """A fit's whole model under the names of its options, and with no value of the data."""
        if (model := self.model) is None:
            return None
        return {
            "outcome": model.outcome.name,
            "predictors": model.used[1:],
            "categorical": model.selection.categorical,
            "complete_on": model.complete_on,
            "no_intercept": not model.intercept,
            "alpha": model.alpha or None,
            "l1_ratio": model.l1_ratio if model.penalised else None,
            "standardize": model.standardize,
            "nonnegative": self.nonnegative,
            "cv": model.folds or None,
            "seed": model.seed if model.folds else None,
            **model.specification.settings,
            **({"formula": formula} if (formula := model.selection.formula) else {}),
        }

    @cached_property
    def widest(self) -> int:
        """The largest number of neighbours."""
        return max(map(len, self.graph))

    def _check_network(self) -> None:
        """Refuse a bad id, roster or root, or a graph whose links are not all mutual."""
        count = len(self.peers)
        _need(0 < len(self.id) <= 64 and self.id.isalnum(), "a job's id must be letters and digits")
        _need(0 < count <= limits.MAX_PEERS, f"a job takes 1 to {limits.MAX_PEERS:,} peers")
        _need(len(set(self.peers)) == count == len(self.graph), "the roster does not fit the graph")
        _need(0 <= self.root < count, "the root is not on the roster")
        sets = [set(each) for each in self.graph]
        mutual = all(
            0 <= j < count and j != i and i in sets[j] for i in range(count) for j in sets[i]
        )
        _need(mutual, "the graph has a one-sided or unknown neighbour")

    def _check_numbers(self) -> None:
        """Refuse a size, a tolerance or a weight that is out of its range."""
        count, most = self.unknowns, limits.MAX_COLUMNS // self.field.parts
        fewest = 0 if self.keep_local else 1  # owners that share nothing have no column in common
        _need(fewest <= count <= most, f"{count:,} columns: the limit is 1 to {most:,}")
        _need(not (self.paired and self.columns % 2), "a column has no pair")
        _need(not (self.paired and self.real), "x cannot be both complex and real")
        _need(self.names is None or len(self.names) == count, "one name for each column")
        _need(0 < self.tol < 1, Option("tol"), f" must be above 0 and below 1, not {self.tol:g}")
        for name in ("sigma", "delta_bar", "delta"):
            value = getattr(self, name)
            _need(0 <= value < math.inf, Option(name), f" must be 0 or more, not {value:g}")
        if self.delta + self.delta_bar == 0:
            raise InputError(Option("delta"), " and ", Option("delta_bar"), " cannot both be 0")
        if (tau := self.quantile) is not None:
            _need(0 < tau < 1, Option("quantile"), f" must be above 0 and below 1, not {tau:g}")
        least, largest = 1 / limits.MAX_MAGNITUDE, limits.MAX_MAGNITUDE
        for name in ("quantile", "threshold"):
            if (value := getattr(self, name)) is not None and value > 0:
                complaint = f" must be from {least:g} to {largest:g}, not {value:g}"
                _need(least <= value <= largest, Option(name), complaint)
        for name in ("penalty", "threshold", "step", "timeout", "grace"):
            if (value := getattr(self, name)) is not None:
                _need(0 < value < math.inf, Option(name), f" must be above 0, not {value}")
        if self.weights is not None:
            weights, size = Option("weights"), self.weights.size
            _need(size == self.columns, weights, f" has {size} values for {self.columns} columns")
            # Name the first bad weight, if any. The user counts from 1, and by unknowns.
            for place in np.flatnonzero(~((self.weights >= 0) & (self.weights < math.inf)))[:1]:
                raise InputError(
                    weights,
                    f" must be 0 or more, but number {place // self.field.parts + 1} is "
                    f"{self.weights[place]:g}",
                )

    def _check_bounds(self) -> None:
        """Refuse bounds that no x can meet, or that are not one for each column."""
        for name, impossible in (("lower", math.inf), ("upper", -math.inf)):
            if (bound := getattr(self, name)) is None:
                continue
            option, size = Option(name), bound.size
            unordered = " needs real data: complex numbers have no order"
            _need(not self.paired, option, unordered, *_FOR_REAL_X)
            _need(
                size in (1, self.columns), option, f" has {size} values for {self.columns} columns"
            )
            too_large = np.isfinite(bound) & (np.abs(bound) > limits.MAX_MAGNITUDE)
            for place in np.flatnonzero(np.isnan(bound) | (bound == impossible) | too_large)[:1]:
                where = f" for {self.unknown(place)}" * (size > 1)
                raise InputError(
                    option,
                    f" cannot be {bound[place]:g}{where}: give a number of at most "
                    f"{limits.MAX_MAGNITUDE:g} in size, or {-impossible:g} for no bound",
                )
        lower, upper = np.broadcast_arrays(*self._box)
        for place in np.flatnonzero(lower > upper)[:1]:
            from_sign = self.nonnegative and lower[place] == 0
            raise InputError(
                Option("nonnegative", True) if from_sign else Option("lower"),
                f" asks for at least {lower[place]:.15g}, but ",
                Option("upper"),
                f" for at most {upper[place]:.15g}",
                f", for {self.unknown(place)}" * (lower.size > 1),
            )

    def unknown(self, column: SupportsIndex) -> str:
        """What to call a real column in a message: its name in quotes, or else x1, x2 and so on."""
        return repr(self.names[column][:80]) if self.names else f"x{index(column) + 1}"

    def _check_combination(self) -> None:
        """Refuse an unknown objective or method, and options that cannot go together."""
        objective, method = self.objective, self.method
        for name, known in (("objective", OBJECTIVES), ("method", METHODS)):
            value = getattr(self, name)
            _need(value in known, Option(name, value, quoted=True), f": use {', '.join(known)}")
        # `takes` names the options that the objective allows, and "flow" if the flow can solve it.
        takes, flow = OBJECTIVES[objective].takes, Option("method", "flow")
        numbers = {name: getattr(self, name) for name in ("penalty", "quantile", "threshold")}
        for name in (name for name, value in numbers.items() if name in takes and value is None):
            raise InputError(Option("objective", objective), " needs ", Option(name))
        given = {
            **{Option(name): value is not None for name, value in numbers.items()},
            Option("weights"): self.weights is not None,
            Option("sigma"): self.sigma > 0,
        }
        for option in given:
            if given[option] and option.name not in takes:
                raise InputError(
                    option, " is for ", those_taking(option.name), f", not {objective}"
                )
        if self.sigma and method == "flow":
            raise InputError(flow, " meets the equations exactly, so it has no ", Option("sigma"))
        if self.matrix_free:
            self._check_operators()
        if self.paired:
            if self.nonnegative:
                unsigned = " needs real data: complex numbers have no sign"
                raise InputError(Option("nonnegative", True), unsigned, *_FOR_REAL_X)
            if method == "flow":
                raise InputError(
                    flow, " follows the signs of x, and complex numbers have none: use gossip"
                )
        if self.complex_rows:
            _need(method != "flow", flow, " needs real data, even for a real x: use gossip")
            _need(self.study is None, "a fit needs real data")
        has_zero_weight = self.weights is not None and not self.weights.all()
        if has_zero_weight and (method == "flow" or not self.finish):
            raise InputError(
                "only the finish can prove ", Option("weights"), " of 0: use the default method"
            )
        if method == "flow":
            _need("flow" in takes, flow, " solves ", those_taking("flow"), f", not {objective}")
        if isinstance(OBJECTIVES[objective].loss(1.0), RowLoss):
            chosen = Option("objective", objective)
            _need(not self.complex_rows, chosen, " needs real data")
            _need(
                method != "private",
                chosen,
                " depends on single rows, and ",
                Option("method", "private"),
                " sums only what AᵀA and Aᵀb determine: use the default method, or least-squares",
            )
        if method == "private" and not self.finish:
            no_finish, private = Option("no_finish", True), Option("method", "private")
            raise InputError(no_finish, " needs gossip, and ", private, " has none")
        if self.model is not None:
            # A fit is private, and has a column for each term. Its model holds the whole penalty,
            # so the job may add no factor and no weights.
            posed = (method, objective, self.columns, self.penalty or 1.0, self.weights is None)
            wanted = ("private", self.model.objective, len(self.model.terms), 1.0, True)
            unbounded = self.lower is None and self.upper is None
            _need(posed == wanted and unbounded, "the job's settings are not those of its model")
            check_inference(self.model.specification, penalised=self.nonnegative, folds=False)
        if self.cohort is not None:
            fitting = self.private and self.model is None and self.columns == self.cohort.width
            _need(fitting, "the job's settings are not those of its cohort")

    def _check_operators(self) -> None:
        """Refuse what needs the entries of A, when some peer knows only its products."""
        why = NEEDS_ENTRIES
        _need(self.study is None, "a fit", why)
        _need(not self.keep_local, "an owner's --keep-local", why)
        _need(self.shared is None, Option("union", True), why)
        _need(self.method != "flow", Option("method", "flow"), why, ": use the default method")
        if isinstance(OBJECTIVES[self.objective].loss(1.0), RowLoss):
            raise InputError(Option("objective", self.objective), why, ": use least-squares")

    def _check_keeping_local(self) -> None:
        """Refuse what would need the unknowns that owners keep: only elimination does without."""
        why = "an owner runs with --keep-local, which needs elimination, and so rules out "
        _need(self.method == "gossip", why, Option("method", self.method))
        _need(self.finish, why, Option("no_finish", True))
        _need(self.own_rows and self.shared is not None, why, "rows that are handed out")
        _need(self.weights is None, why, Option("weights"))
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            _need(bound is None or bound.size == 1, why, "a file for ", Option(name))


def _need(condition: bool, *complaint: str | Option) -> None:
    """Raise InputError with the parts of this complaint, unless the condition holds."""
    if not condition:
        raise InputError(*complaint)


@dataclass(frozen=True)
class Timing:
    """How long things take on a given network, in seconds."""

    patience: float  # the least wait for a slow neighbour once another has spoken
    idle: float  # silence after which a peer sends its state again
    resend: float  # between repeats of an unanswered question or verdict
    reduction: float  # after which a stalled sum is replaced; it doubles each time
    longest: float = LONGEST_JOB  # for a job with no --timeout
