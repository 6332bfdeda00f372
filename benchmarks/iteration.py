"""Gossip alone on real systems, and gossip and the flow on the paper's example."""

import json

import numpy as np

import rowmesh
from benchmarks.measuring import digits, heading, row, without_corpus
from benchmarks.systems import CORPUS, WrongAnswer, public
from rowmesh.paper import example

_TOL = 1e-6
# The least l1 norm of the paper's example, from HiGHS.
_PAPER_OPTIMUM = 2.026450931382
_SYSTEMS = (
    *("maragal_1", "ash219", "lp_afiro", "grid_ieee118", "tomography_cmu", "west0067"),
    *("mota_sparco902", "lp_adlittle", "gene_leukemia", "gene_colon"),
)


def _accept(name: str, result: rowmesh.Result, optimum: float) -> None:
    """x may miss the equations by the tolerance, which moves its norm by more."""
    error = abs(np.abs(result.x).sum() / optimum - 1)
    if result.status != "solved" or not error <= 10 * _TOL:
        raise WrongAnswer(f"{name} ended {result.status}, {error:.1e} from the least norm")


def rounds() -> None:
    if without_corpus("rounds"):
        return
    assert CORPUS is not None
    heading("System", "Shape", "Rounds")
    for name in _SYSTEMS:
        a, b = public(name)
        result = rowmesh.solve(a, b, transport="memory", no_finish=True, tol=_TOL)
        reference = json.loads((CORPUS / "problems" / name / "ref.json").read_text())
        _accept(name, result, reference["l1_optimum"])
        row(f"`{name}`", f"{a.shape[0]} × {a.shape[1]}", f"{result.rounds:,}")


def paper() -> None:
    lossy = {"transport": "memory", "loss": 0.2}
    lines = {
        "Gossip alone, over gRPC": {"no_finish": True},
        "Gossip alone, in memory with 20% loss": {"no_finish": True, **lossy},
        "The flow, over gRPC": {"method": "flow"},
    }
    heading("The paper's example", "Rounds", "Time")
    for what, options in lines.items():
        result = rowmesh.solve(example.A, example.b, tol=_TOL, **options)
        _accept("the paper's example", result, _PAPER_OPTIMUM)
        time = "" if "transport" in options else f"{digits(result.seconds, 3)} s"
        row(what, f"{result.rounds:,}", time)
