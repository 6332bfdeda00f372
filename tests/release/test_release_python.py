"""Programs written against the releases: what the public names and options of Python do."""

import asyncio
import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import rowmesh
from rowmesh import Cluster, InputError, Result, connect, local_cluster, solve, solve_async
from rowmesh.paper import (
    Gain,
    Network,
    Term,
    Trajectory,
    centralised_l1,
    distributed_l1,
    distributed_solver,
    example,
    integrate,
)

# Each answer below is worked out by hand.
A, B = [[1.0, 2.0, 0.0], [0.0, 0.0, 1.0]], [2.0, -1.0]
LEAST_L1, LEAST_L2 = [0, 1, -1], [0.4, 0.8, -1]
OPTIONS = (
    *("objective", "penalty", "weights", "nonnegative", "method", "no_finish", "step"),
    *("delta_bar", "delta", "tol", "timeout", "grace", "peers", "topology", "transport", "seed"),
    *("loss", "delay", "out", "trace", "plot"),
    *("sigma", "partition", "period", "start", "record"),  # from 0.2.0 on
)


def assert_solved(result, x):
    assert isinstance(result, Result)
    assert result.status == "solved", result.message
    np.testing.assert_allclose(result.x, x, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "x"),
    [
        ({"objective": "l1", "method": "gossip", "tol": 1e-8, "timeout": 60, "grace": 5}, LEAST_L1),
        ({"objective": "l2"}, LEAST_L2),
        ({"objective": "lasso", "penalty": 0.5}, [0, 0.875, -0.5]),
        ({"objective": "lasso", "penalty": 0.5, "nonnegative": True}, [0, 0.875, 0]),
        ({"weights": [1, 4, 1]}, [2, 0, -1]),
        ({"no_finish": True}, LEAST_L1),
        ({"method": "private"}, LEAST_L1),
        ({"method": "flow", "step": 0.05, "delta_bar": 0.2, "delta": 0.1}, LEAST_L1),
        ({"peers": 2, "topology": "path", "seed": 3, "loss": 0.1, "delay": 5}, LEAST_L1),
        *(({"topology": t}, LEAST_L1) for t in ("ring", "star", "grid", "complete", "random")),
        # From 0.2.0 on:
        ({"sigma": 5**0.5 / 4}, [0, 0.875, -0.5]),
        ({"partition": [2, 1]}, LEAST_L1),
        ({"topology": [(0, 1)]}, LEAST_L1),
        ({"topology": ["path", "ring"], "period": 5, "start": [1, 1, 1]}, LEAST_L1),
    ],
)
def test_the_options(options, x):
    assert_solved(solve(A=A, b=B, transport="memory", **options), x)


def test_none_stands_for_the_default():
    assert_solved(solve(A, B, **dict.fromkeys(OPTIONS) | {"transport": "memory"}), LEAST_L1)


def test_the_other_objectives_and_statuses():
    tall = {"A": [[1], [1]], "b": [1, 2], "transport": "memory"}
    assert_solved(solve(**tall, objective="least-squares"), [1.5])
    assert solve(**tall).status == "inconsistent"
    assert np.dot(A, solve(A, B, objective="any", transport="memory").x) == pytest.approx(B)
    slow = solve(A, B, method="flow", step=1e-7, timeout=0.05, transport="memory")
    assert (slow.status, type(slow.flow_time)) == ("not_converged", float)


def test_the_kinds_of_input():
    assert_solved(solve(np.array(A), np.array(B), transport="memory"), LEAST_L1)
    assert_solved(solve(scipy.sparse.csr_array(A), B, transport="memory"), LEAST_L1)
    named = solve(pd.DataFrame(A, columns=["u", "v", "w"]), pd.Series(B), transport="memory")
    assert_solved(named, LEAST_L1)
    assert named.names == ["u", "v", "w"]


def test_the_options_that_are_files(tmp_path):
    inputs = {"weights": tmp_path / "weights.csv", "topology": tmp_path / "edges.txt"}
    inputs["weights"].write_text("1\n4\n1\n")
    inputs["topology"].write_text("1 2\n")
    outputs = {"out": tmp_path / "x.npy", "trace": str(tmp_path / "trace.csv")}
    solve(A, B, transport="memory", plot=tmp_path / "run.png", **inputs, **outputs)
    assert np.load(tmp_path / "x.npy") == pytest.approx([2, 0, -1])
    assert (tmp_path / "trace.csv").read_text().startswith("seconds,")
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_a_result_has_the_fields_of_the_json(release):
    released = release.read_json("result.json")
    result = asyncio.run(solve_async(A=A, b=B, transport="memory"))
    plain = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    for field in released.keys() - {"peers"}:
        np.testing.assert_equal(getattr(result, field), plain[field])
    assert isinstance(result.x, np.ndarray) and isinstance(result.dual, np.ndarray)
    first = result.peers[0]
    assert (first.name, first.rows, first.rounds) == ("peer1", 1, plain["peers"][0]["rounds"])
    assert Result(**{field: getattr(result, field) for field in released}).status == "solved"


def test_a_complex_result_and_its_recorded_states_are_complex_arrays():
    result = solve(np.multiply(A, 1j), B, record=True, transport="memory")
    assert_solved(result, np.multiply(LEAST_L1, -1j))
    assert result.states.shape == (len(result.state_rounds), 2, 3)
    assert result.dual.dtype == result.states.dtype == np.complex128


def test_refusals_are_value_errors(tmp_path):
    assert issubclass(InputError, ValueError)
    for options in ({"no_such_option": 1}, {"tol": -1}, {"objective": "lasso"}):
        with pytest.raises(InputError):
            solve(A, B, **options)
    with pytest.raises(InputError):
        connect(cluster=tmp_path / "missing.toml", insecure=True)


def test_a_local_cluster():
    with local_cluster(peers=2, topology="path", seed=1) as cluster:
        assert isinstance(cluster, Cluster)
        assert_solved(cluster.solve(A=A, b=B, transport="grpc"), LEAST_L1)
        assert_solved(asyncio.run(cluster.solve_async(A=A, b=B, objective="l2")), LEAST_L2)
        assert_solved(cluster.result(job=None), LEAST_L2)
        cluster.close()
        with pytest.raises(InputError):
            cluster.solve(A, B)


def test_the_exported_names():
    names = {"Cluster", "InputError", "Result", "connect", "local_cluster", "solve", "solve_async"}
    assert names <= set(rowmesh.__all__)


def test_the_integrator_of_the_paper():
    network = Network.split(A=A, b=B, rows=[1, 1], graph=[[1], [0]])
    assert (network.agents, network.projector.shape, network.incidence.shape) == (2, (6, 6), (6, 3))
    gain = Gain(delta_bar=0.0, delta=0.2)
    assert (gain.delta_bar, gain.delta, gain.mean(start=0, end=1)) == (0, 0.2, 0.2)
    path = integrate(update=distributed_l1(network=network, k=gain), start=network.start, until=50)
    assert isinstance(path, Trajectory) and 0 < path.consensus <= path.arrival < path.times[-1]
    np.testing.assert_allclose(path.at(times=50), [LEAST_L1] * 2, atol=1e-9)
    agreed = integrate(distributed_solver(network=network), network.start, until=50).states[-1]
    np.testing.assert_allclose(agreed @ np.transpose(A), [B] * 2, atol=1e-9)
    alone = Network.alone(A=A, b=B)
    path = integrate(centralised_l1(network=alone), alone.start, until=50)
    np.testing.assert_allclose(path.states[-1], [LEAST_L1], atol=1e-9)


def test_an_update_of_ones_own():
    falling = Term(matrix=-np.eye(1), sign_of=np.eye(1), gain=Gain(0, 2))
    path = integrate([falling], np.array([[3.0]]), until=5)
    assert path.arrival == path.vanishes(errors=np.abs(path.states.ravel())) == 1.5
    assert Trajectory(times=path.times, states=path.states).at(0.5) == 2


def test_the_example_of_the_paper():
    assert (example.A.shape, example.b.shape) == ((8, 12), (8,))
    assert (example.ring().agents, example.alone().agents) == (len(example.RING), 1)
    assert sum(example.ROWS) == 8
