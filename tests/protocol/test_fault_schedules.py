"""Seeded schedules of faults on the simulated network. A failure's name holds its seed."""

import math
import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import aslinearoperator

from rowmesh.backends.simulation import TICK, Faults, Spell
from rowmesh.job.topology import TOPOLOGIES
from rowmesh_peer.graph import parts
from rowmesh_peer.protocol.model.kept import Kept
from support.bounded import BOUNDS, OTHERS, ROW_LOSSES, assert_optimal, make_problem
from support.oracles import least_l1
from support.owners import Study, patients
from support.products import multiply_first
from support.regions import as_vector, keeping_local, meters, regions
from support.solving import (
    assert_close,
    assert_proved,
    eliminate_first,
    make_job,
    simulate,
    use_sparse_factors,
)
from support.systems import planted

QUICK = 30
ALL = 1_000


def edges_of(job):
    return [(i, j) for i, each in enumerate(job.graph) for j in each if i < j]


def connected_without(job, edge):
    left = tuple(tuple(j for j in each if {i, j} != set(edge)) for i, each in enumerate(job.graph))
    return len(parts(left)) == 1


def schedule(chance, job, background, duration, crossing):
    """Faults that begin while the job runs, and the peers that never come back."""
    peers = range(len(job.peers))

    def spell(*who):
        start = chance.uniform(0, duration)
        return Spell(who, start, start + chance.uniform(0.1, 40) * crossing)

    cuts, gone = [], []
    for _ in range(chance.randint(0, 2)):
        side, partition = set(chance.sample(peers, chance.randint(1, len(peers) - 1))), spell()
        cuts += [replace(partition, peers=e) for e in edges_of(job) if len(side & set(e)) == 1]
    if chance.random() < 0.3 and connected_without(job, edge := chance.choice(edges_of(job))):
        cuts.append(replace(spell(*edge), end=math.inf))
    victims = [job.root, *peers]
    crashes = [spell(chance.choice(victims)) for _ in range(chance.randint(0, 3))]
    if chance.random() < 0.12:
        gone = [chance.choice(victims)]
        crashes.append(replace(spell(*gone), end=math.inf))
    freezes = [spell(chance.choice(victims)) for _ in range(chance.randint(0, 1))]
    slow = {chance.choice(peers): 5 * crossing} if chance.random() < 0.2 else {}
    changes = {"cuts": tuple(cuts), "crashes": tuple(crashes), "freezes": tuple(freezes)}
    return replace(background, slow=slow, **changes), gone


def run_schedule(seed, method, *, eliminating=False):
    chance = random.Random(f"{method} {seed}")
    a, b, _ = planted(21, 40, 2, seed)
    if eliminating:  # a band, so that each peer has columns of its own
        a *= np.abs(np.arange(40) - 2 * np.arange(21)[:, None]) < 4
        b = a.sum(axis=1)
    background = Faults(
        loss=chance.choice([0, 0.1, 0.3, chance.uniform(0, 0.3)]),
        delay=chance.choice([0, 1, 5]) * TICK,
        repeats=chance.choice([0, 0.2]),
    )
    crossing = TICK + 2 * background.delay
    job = make_job(
        40,
        chance.randint(3, 7),
        chance.choice(TOPOLOGIES),
        method=method,
        finish=method == "private" or eliminating or chance.random() < 0.85,
        grace=300 * crossing,
    )
    calm = simulate(replace(job, finish=True), a, b, seed, background)
    faults, gone = schedule(chance, job, background, calm.seconds, crossing)
    result = simulate(job, a, b, seed, faults)

    assert result.status in (("solved", "peer_lost") if gone else ("solved",)), result.message
    if result.status == "peer_lost":
        assert job.peers[gone[0]] in result.message
        return
    assert result.disagreement == 0
    assert (result.finish == "elimination") == eliminating
    assert_close(result.x, least_l1(a, b), 1e-7)
    if result.dual is not None:
        assert_proved(a, b, result)


@pytest.mark.parametrize("method", ["gossip", "private"])
@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s >= QUICK)) for s in range(ALL)]
)
def test_a_schedule_that_heals_is_solved_and_none_is_solved_wrongly(seed, method):
    run_schedule(seed, method)


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s >= 4)) for s in range(60)]
)
def test_elimination_comes_through_the_same_schedules(seed, monkeypatch):
    eliminate_first(monkeypatch)
    run_schedule(seed, "gossip", eliminating=True)


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s not in (0, 1, 10))) for s in range(24)]
)
def test_the_first_order_finish_comes_through_them(seed, monkeypatch):
    """The seeds go through four objectives, as operators and as matrices, by both methods."""
    chance, objective = random.Random(f"products {seed}"), ("l1", "sigma", "lasso", "l2")[seed % 4]
    operators, method = (
        seed // 4 % 2 == 0 or objective == "l2",
        ("gossip", "private")[seed // 8 % 2],
    )
    multiply_first(monkeypatch)
    a, b, _ = planted(21, 40, 2, seed)
    options = {"sigma": {"sigma": 0.2}, "lasso": {"penalty": 0.5}}.get(objective, {})
    options["objective"] = "l1" if objective == "sigma" else objective
    background = Faults(loss=chance.choice([0, 0.2]), repeats=chance.choice([0, 0.2]))
    shape = chance.randint(3, 4), chance.choice(TOPOLOGIES)
    job = make_job(40, *shape, grace=300 * TICK, method=method, matrix_free=operators, **options)
    given = aslinearoperator(a) if operators else a
    calm = simulate(job, given, b, seed, background)
    assert (calm.status, calm.finish) == ("solved", "first-order")
    faults, gone = schedule(chance, job, background, calm.seconds, TICK)
    result = simulate(job, given, b, seed, faults)
    if not (gone and result.status == "peer_lost"):
        assert_optimal(a, b, options, result)
        assert (result.finish, result.disagreement) == ("first-order", 0)


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s >= 9)) for s in range(135)]
)
def test_losses_on_single_rows_and_bounds_come_through_them_too(seed, monkeypatch):
    chance, objective = random.Random(f"bounded {seed}"), (*ROW_LOSSES, *OTHERS)[seed % 9]
    way = chance.choice(["default", "sparse", "gossip", *["private"] * (objective in OTHERS)])
    if way == "sparse":
        eliminate_first(monkeypatch)
        use_sparse_factors(monkeypatch)
    bounds = chance.choice([*BOUNDS, *[None] * 2 * (objective in ROW_LOSSES)])
    a, b, options = make_problem(
        seed, objective, "grid" if way == "sparse" else "dense", bounds, size=6
    )
    background = Faults(loss=chance.choice([0, 0.2]), repeats=chance.choice([0, 0.2]))
    method = {"method": "private" if way == "private" else "gossip", "finish": way != "gossip"}
    shape = chance.randint(3, 5), chance.choice(TOPOLOGIES)
    job = make_job(a.shape[1], *shape, grace=300 * TICK, **options, **method)
    calm = simulate(job, a, b, seed, background)
    faults, gone = schedule(chance, job, background, calm.seconds, TICK)
    result = simulate(job, a, b, seed, faults)
    if not (gone and result.status == "peer_lost"):
        assert_optimal(a, b, options, result)
        assert result.disagreement == 0


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s >= 6)) for s in range(120)]
)
def test_a_series_of_jobs_with_kept_factors_never_mixes_old_and_new_data(seed):
    """Between jobs an owner reloads its b or its A. Faults may fall in any job, or cut it short."""
    chance, draw = random.Random(f"kept {seed}"), np.random.default_rng(seed)
    objective, peers = chance.choice(["least-squares", "any"]), chance.randint(3, 5)
    a, b = meters(5, seed)
    kept, reused = [Kept() for _ in range(peers)], 0
    background = Faults(loss=chance.choice([0, 0.2]), repeats=chance.choice([0, 0.2]))
    shape = {"shape": chance.choice(TOPOLOGIES), "grace": 300 * TICK}
    for number in range(8):
        if number > 1 and chance.random() < 0.3:
            a = a.copy()
            a.data[chance.randrange(a.nnz)] *= 1.5
        b = a @ draw.standard_normal(24) + (objective != "any") * draw.random(b.size)
        faults, gone = background, []
        if number > 1 and chance.random() < 0.6:
            faults, gone = schedule(
                chance, make_job(1, peers, **shape), background, 40 * TICK, TICK
            )
        parts = regions(a, b, peers)
        result, x = keeping_local(
            parts, 8 * seed + number, faults, kept=kept, objective=objective, **shape
        )
        assert result.status in (("solved", "peer_lost") if gone else ("solved",)), result.message
        if result.status == "solved":
            x, best = as_vector(x, 24), np.linalg.lstsq(a.toarray(), b)[0]
            known = ~np.isnan(x)  # a peer that crashes at the very end loses its own part
            assert known.all() or faults.crashes
            assert_close(x[known], best[known])
            reused += result.sums <= 6
    assert reused


STUDIES = [
    {"formula": "died ~ age + sex*ward", "family": "binomial", "errors": "robust"},
    {"columns": ["age", "died", "ward"], "by": "sex", "where": "dose > 1.5"},
    {"formula": "visits ~ age", "family": "poisson", "exposure": "years", "alpha": 0.01},
]


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s >= 12)) for s in range(180)]
)
def test_a_logistic_or_poisson_fit_and_a_cohorts_table_come_through_unchanged(seed):
    chance = random.Random(f"study {seed}")
    study = Study(patients(), allowed=None, min_difference=5, pooled_levels=chance.random() < 0.3)
    background = Faults(
        loss=chance.choice([0, 0.1, 0.3]),
        delay=chance.choice([0, 5]) * TICK,
        repeats=chance.choice([0, 0.2]),
    )
    crossing = TICK + 2 * background.delay
    job = replace(study.job(**STUDIES[seed % 3]), grace=300 * crossing)
    faults, gone = schedule(chance, job, background, study.run(job, background).seconds, crossing)
    result = study.run(job, faults)
    assert result.status in (("solved", "peer_lost") if gone else ("solved",)), result.message
    if result.status == "solved":
        pd.testing.assert_frame_equal(result.to_frame(), study.run(job).to_frame(), rtol=1e-9)
