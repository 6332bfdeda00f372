"""What a curious peer or an analyst can and cannot learn from our own peers."""

import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from scipy.sparse.linalg import aslinearoperator

from rowmesh.authority import Authority, create_cluster
from rowmesh.backends.simulation import TICK, Faults, Spell
from rowmesh_peer.errors import InputError, TrustError
from rowmesh_peer.numerics.rows import exposed_rows
from rowmesh_peer.protocol.aggregation import fixed_point, masks
from rowmesh_peer.protocol.finish import sums
from rowmesh_peer.protocol.model import queries
from rowmesh_peer.protocol.model.messages import Answer, Ask, ReductionId, State
from rowmesh_peer.protocol.model.queries import from_upper_triangle
from rowmesh_peer.protocol.model.signer import SharedSecret
from rowmesh_peer.protocol.root import driver as root
from rowmesh_peer.trust import certificates
from rowmesh_peer.trust.identity import Identity
from support.clinics import clinics
from support.owners import LyingRoot, Study
from support.products import multiply_first
from support.solving import assert_close, make_job, simulate
from support.systems import planted

# Four owners with two dense rows each, on a star whose hub, peer 0, is the root and is curious.
A, B, _ = planted(8, 12, 12)
VICTIM = 2
SECRET = np.column_stack([A, B])[4:6]


def record(a=A, b=B, faults=None, seed=0, **settings):
    job, seen = make_job(a.shape[1], 4, "star", **settings), []

    def tap(sender, receiver, packet):
        seen.append((sender, receiver, packet.message))
        return packet

    return simulate(job, a, b, seed, faults, tap=tap), seen


@pytest.fixture
def totals(monkeypatch):
    """Each question with its unmasked total, as the root sees them."""
    seen, unmasked = [], root.Root._unmasked

    def spy(self, reduction, total):
        partial = unmasked(self, reduction, total)
        seen.append((reduction.query, partial.parts))
        return partial

    monkeypatch.setattr(root.Root, "_unmasked", spy)
    return seen


def distance(rows, span):
    """How far the rows are from the span of some vectors, relative to their length."""
    basis = np.linalg.qr(span.T)[0]
    return np.linalg.norm(rows - rows @ basis @ basis.T) / np.linalg.norm(rows)


def equations_from_states(seen):
    """Replay the victim's edge state to get its x, and fit the equations that all of them meet."""
    sent = [m for s, r, m in seen if isinstance(m, State) and (s, r) == (0, VICTIM)]
    heard = [m for s, _, m in seen if isinstance(m, State) and s == VICTIM]
    z, x, states = 0.0, 0.0, []
    # A leaf steps once for each message.
    for last, ours, theirs in zip(sent[:1] + sent, sent, heard, strict=False):
        z = x + ours.step_size / last.step_size * (z - x)
        if not ours.anchored:
            z = 0.1 * z + 0.9 * ours.vector
        elif ours.epoch > last.epoch:
            z = (z + ours.vector) / 2
            anchor, k = z, 0
        else:
            k += 1
            z = (2 * k * ours.vector + anchor) / (2 * k + 1)
        x = (theirs.vector + z) / 2
        states.append(np.append(x, -1.0))
    return np.linalg.svd(states)[2][-2:] if states else None


def rows_from_gram(seen):
    """The two leading directions of the Gram matrix in the victim's own answer."""
    ask = next(
        m for _, _, m in seen if isinstance(m, Ask) and isinstance(m.query, queries.GramBlock)
    )
    partial = next(
        m.partial for s, _, m in seen if s == VICTIM and getattr(m, "reduction", 0) == ask.reduction
    )
    parts = partial.parts or fixed_point.decode(
        partial.masked, ask.query.sizes(12), ask.exponents, 1
    )
    return np.linalg.eigh(from_upper_triangle(parts[2], 12, symmetric=True))[1][:, -2:].T


def test_under_gossip_a_neighbour_recovers_a_peers_equations():
    a, b, _ = planted(8, 8, 8)
    _, seen = record(a, b, objective="any", finish=False, timeout=100 * TICK)
    assert any(m.anchored for _, _, m in seen if isinstance(m, State))
    assert distance(np.column_stack([a, b])[4:6], equations_from_states(seen)) < 1e-8
    _, seen = record()
    assert distance(SECRET[:, :-1], rows_from_gram(seen)) < 1e-10


def test_under_private_the_same_neighbour_fails():
    result, seen = record(method="private")
    assert result.status == "solved"
    assert equations_from_states(seen) is None
    assert not any(m.partial.parts for _, _, m in seen if isinstance(m, Answer))
    assert distance(SECRET[:, :-1], rows_from_gram(seen)) > 0.5


def pooled_gram(totals, columns):
    parts = next(parts for query, parts in totals if isinstance(query, queries.GramBlock))
    return from_upper_triangle(parts[2], columns, symmetric=True)


def test_the_pooled_gram_matrix_does_not_single_out_dense_rows(totals):
    record(method="private")
    others = pooled_gram(totals, 12) - A[:2].T @ A[:2]
    np.testing.assert_allclose(others, A[2:].T @ A[2:], atol=1e-12)
    assert min(distance(row[None], column[None]) for row in A[4:6] for column in others) > 0.1
    assert exposed_rows(A[4:6]) == 0


def test_a_row_with_a_slack_column_can_be_read_from_the_pooled_sums(totals):
    a = np.column_stack([A, np.eye(8)[4]])
    record(a, method="private")
    assert_close(pooled_gram(totals, 13)[-1], a[4], 1e-12)
    assert exposed_rows(a[4:7]) == exposed_rows(scipy.sparse.csr_array(a[4:7])) == 1


def test_the_warning_counts_rows_that_are_exposed_once_others_are_taken_out():
    chain = np.array([[1.0, 2, 0, 0], [0, 3, 4, 0], [0, 0, 5, 6], [0, 0, 7, 8]])
    assert exposed_rows(chain) == 2


@pytest.mark.parametrize(
    "settings",
    [{}, {"objective": "l2"}, {"objective": "lasso", "penalty": 0.5}, {"nonnegative": True}],
    ids=str,
)
def test_mixing_the_other_owners_rows_changes_no_total(totals, settings):
    a, _, x = planted(40, 200, 6)
    b, mix = a @ np.abs(x), np.eye(40)
    mix[10:, 10:] = scipy.stats.ortho_group.rvs(30, random_state=0)
    assert record(a, b, method="private", **settings)[0].status == "solved"
    first = totals.copy()
    totals.clear()
    assert record(mix @ a, mix @ b, method="private", **settings)[0].status == "solved"
    # Rounding may cost one run a last pass of refinement that the other does without.
    assert abs(len(first) - len(totals)) <= 1 < 6 < len(first)
    pairs = [*zip(first[:-1], totals[:-1], strict=False), (first[-1], totals[-1])]
    for (question, ours), (same_question, theirs) in pairs:
        assert type(question) is type(same_question)
        for one, other in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("operators", [False, True], ids=["matrices", "operators"])
@pytest.mark.parametrize(
    "settings", [{}, {"sigma": 1.0}, {"objective": "lasso", "penalty": 2.0}], ids=str
)
def test_mixing_their_rows_changes_no_total_of_the_first_order_finish(
    totals, settings, operators, monkeypatch
):
    """Sketches are random, so they are left out here, and the root is told the columns' norms."""
    a, b, _ = planted(40, 80, 4)

    def squares(*_):
        yield from ()
        return np.sum(a**2, axis=0)

    multiply_first(monkeypatch)
    monkeypatch.setattr(sums, "estimate_squares", squares)
    mix, runs = scipy.linalg.block_diag(np.eye(10), scipy.stats.ortho_group.rvs(30, 1, 0)), []
    for turn in (np.eye(40), mix):
        given = aslinearoperator(turn @ a) if operators else turn @ a
        result, _ = record(
            given, turn @ b, method="private", matrix_free=operators, tol=1e-6, **settings
        )
        assert (result.status, result.finish) == ("solved", "first-order")
        runs.append(totals.copy())
        totals.clear()
    assert len(runs[0]) > 30
    for (question, ours), (same_question, theirs) in zip(*runs, strict=True):
        assert type(question) is type(same_question)
        for one, other in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-8)


def sketching_root(a):
    job = make_job(a.shape[1], 3, "star", method="private", matrix_free=True)
    liar = LyingRoot([job] * 3, [(part, np.ones(len(part))) for part in np.array_split(a, 3)])
    liar.agree()
    liar.ask(queries.Totals())
    return liar


def test_a_sketch_is_normal_with_the_pooled_gram_matrix_for_its_covariance():
    """Signs in place of normal numbers would give only 2⁶ totals, and those spell out rows."""
    a = np.diag(np.logspace(-1, 1, 6)) @ planted(6, 6)[0]
    liar = sketching_root(a)
    sketches = [liar.ask(queries.Sketch(number), 10)[1] for number in range(300)]
    draws = np.linalg.solve(a.T, np.transpose(sketches))
    assert np.abs(np.cov(draws) - np.eye(6)).max() < 0.3
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 1e-3


def test_no_number_lets_the_root_have_a_sketch_s_random_vector_again():
    """With a z that it knew, Aᵀz would be a known sum of rows."""
    liar, sketches = sketching_root(A), []
    for number in (0, 1, 0):
        sketches.append(liar.ask(queries.Sketch(number), 10)[1])
    liar.parties = list(map(liar.new_party, range(3)))
    liar.agree()
    liar.ask(queries.Totals())
    sketches.append(liar.ask(queries.Sketch(0), 10)[1])
    assert np.linalg.matrix_rank(sketches, tol=1e-6) == 4


def masked_answers(seen):
    found = {(s, m.reduction): m.partial.masked for s, _, m in seen if isinstance(m, Answer)}
    return {key: masked for key, masked in found.items() if masked}


def test_masked_values_look_uniform():
    _, seen = record(*planted(40, 200, 6)[:2], method="private")
    for place in range(16):  # each byte of an entry, the highest above all
        sample = b"".join(masked[place::16] for masked in masked_answers(seen).values())
        counts = np.bincount(np.frombuffer(sample, np.uint8), minlength=256)
        assert scipy.stats.chisquare(counts).pvalue > 1e-4


def test_no_mask_is_used_twice_across_retries_and_restarts(monkeypatch):
    used, hide = [], masks.Masks.hide

    def spy(self, plain, reduction):
        hidden = hide(self, plain, reduction)
        low = int.from_bytes(hidden[:32], "little") - int.from_bytes(plain[:32], "little")
        used.append(low % 2**256)
        return hidden

    monkeypatch.setattr(masks.Masks, "hide", spy)
    record(method="private")
    calm = len(used)
    used.clear()
    faults = Faults(
        loss=0.1,
        cuts=(Spell((0, 1), 8 * TICK, 30 * TICK),),
        crashes=(Spell((2,), 50 * TICK, 60 * TICK), Spell((0,), 100 * TICK, 110 * TICK)),
    )
    assert record(method="private", faults=faults)[0].status == "solved"
    assert len(set(used)) == len(used) > calm


def agreed_masks():
    job, signer = make_job(3, 3, method="private"), SharedSecret(b"test")
    peers = [masks.Masks(job, me, signer, random.Random(me).randbytes) for me in range(3)]
    assert all(peer.agree([each.key for each in peers]) for peer in peers)
    return peers


def test_long_sums_carry_and_borrow_as_integers_do():
    draw = random.Random(0)
    words = [bytes(8), b"\xff" * 8, b"\x01" + bytes(7), draw.randbytes(8)]
    for _ in range(500):
        first, *others = (b"".join(draw.choices(words, k=6)) for _ in range(4))
        terms = [(other, draw.random() < 0.5) for other in others]
        total = int.from_bytes(first, "little")
        total += sum(int.from_bytes(term, "little") * (-1) ** minus for term, minus in terms)
        assert fixed_point.signed_sum(first, terms) == (total % 2**384).to_bytes(48, "little")


def test_masks_cancel_exactly_and_only_when_every_peer_is_in():
    numbers = np.array([[1e300, -5e-324], [3.0, 1e-300], [-1e300, 0.0]])
    vectors = np.array([[1.0, -1e-18, 0.0], [-0.25, 3e-18, -7.0], [2.0**-60, 0.0, 7.0]])
    hidden = [
        peer.hide(fixed_point.encode(parts, [3]), ReductionId(1, 9))
        for peer, *parts in zip(agreed_masks(), numbers, vectors, strict=True)
    ]
    two = fixed_point.add(hidden[0], hidden[1])
    whole = fixed_point.decode(fixed_point.add(two, hidden[2]), (2, 3), [3], 3)
    assert whole[0].tolist() == [3.0, 1e-300]
    np.testing.assert_allclose(whole[1], [0.75, 2e-18, 0.0], rtol=1e-15)
    partial = fixed_point.decode(two[-48:], (0, 3), [3], 2)
    assert np.abs(partial[1] - vectors[:2].sum(axis=0)).min() > 1


def test_a_peer_refuses_to_mask_a_sum_twice():
    peer = agreed_masks()[0]
    assert peer.hide(bytes(64), ReductionId(1, 9)) != peer.hide(bytes(64), ReductionId(2, 9))
    with pytest.raises(TrustError):
        peer.hide(bytes(64), ReductionId(2, 10))


def test_with_a_peer_missing_nothing_is_unmasked(totals):
    faults = Faults(crashes=(Spell((3,), 4.5 * TICK),))
    result, seen = record(method="private", faults=faults, grace=0.05)
    assert result.status == "peer_lost"
    assert len(masked_answers(seen)) > 4
    assert not any(parts for _, parts in totals)


@pytest.fixture
def cluster(tmp_path):
    job = make_job(12, 4, "star", method="private")
    addresses = {name: f"localhost:{7000 + i}" for i, name in enumerate(job.peers)}
    return job, create_cluster(tmp_path, addresses, job.graph)


def test_a_key_swapped_on_its_way_is_detected(cluster):
    job, file = cluster
    signers = [Identity.load(file, name) for name in job.peers]
    assert simulate(job, A, B, signers=signers).status == "solved"
    other, answers = X25519PrivateKey.generate().public_key().public_bytes_raw(), []

    def swap(sender, receiver, packet):
        ask = packet.message
        if receiver == 1 and isinstance(ask, Ask) and isinstance(ask.query, queries.Roster):
            keys = ask.query.statements
            swapped = [replace(k, data=other) if k.peer == VICTIM else k for k in keys]
            return replace(packet, message=replace(ask, query=queries.Roster(tuple(swapped))))
        answers.append((sender, receiver, ask))
        return packet

    result = simulate(job, A, B, signers=signers, tap=swap)
    assert result.status == "not_converged"
    assert "the key that arrived for p2 is refused" in result.message
    assert not masked_answers(answers)


def test_the_authority_cannot_pose_as_an_owner_whose_fingerprint_is_pinned(cluster):
    job, file = cluster
    signers = [Identity.load(file, name) for name in job.peers]
    pem, key = Authority.load(file.certs).issue("p2", "localhost")
    chain, secret = certificates.parse_certificates(pem, "forged"), load_pem_private_key(key, None)
    forged = replace(signers[VICTIM], chain=chain, key=secret)
    impostors = [*signers[:VICTIM], forged, *signers[VICTIM + 1 :]]
    assert simulate(job, A, B, signers=impostors).status == "solved"

    entry = file.peers["p2"].model_copy(update={"fingerprint": signers[VICTIM].fingerprint})
    impostors[1] = replace(signers[1], cluster=replace(file, peers={**file.peers, "p2": entry}))
    result = simulate(job, A, B, signers=impostors)
    assert result.status == "not_converged"
    assert "fingerprint" in result.message


def test_mixing_the_other_owners_records_changes_no_total_of_a_fit(totals):
    """The mix keeps the column of ones, so the tables differ in every cell but not in XᵀX."""
    tables = [table.drop(columns="ward") for table in clinics()]
    others = pd.concat(tables[1:])
    turn = scipy.stats.ortho_group.rvs(len(others) - 1, random_state=0)
    basis = scipy.linalg.null_space(np.ones((1, len(others))))
    mixed = others.mean().to_numpy() + basis @ turn @ basis.T @ others.to_numpy()
    mixed = pd.DataFrame(mixed, columns=others.columns)
    assert np.abs(mixed.to_numpy() - others.to_numpy()).mean() > 1
    Study(tables).fit()
    first = totals.copy()
    totals.clear()
    Study([tables[0], mixed[:30], mixed[30:]]).fit()
    assert len(first) > 8
    assert abs(len(first) - len(totals)) <= 1
    for (question, ours), (same_question, theirs) in zip(first, totals, strict=False):
        assert type(question) is type(same_question)
        for one, other in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-7)


def test_an_ordinary_fit_asks_nothing_about_single_rows(totals):
    for options in ({}, {"alpha": 0.1}, {"cv": 3}, {"nonnegative": True}):
        Study(clinics()).fit(**options)
    assert totals and not any(isinstance(query, queries.ClosingBit) for query, _ in totals)


def outcome_of_the_patient_without_bmi(study):
    everyone = study.fit(predictors=[])
    the_rest = study.fit(predictors=["bmi"], alpha=1e9)
    return everyone.rows * everyone.coef[0] - the_rest.rows * the_rest.coef[0]


def test_two_fits_give_a_patient_away_unless_the_owner_sets_a_least_difference():
    tables = [table.assign(bmi=20 + table.dose) for table in clinics()]
    tables[1].loc[7, "bmi"] = np.nan
    assert outcome_of_the_patient_without_bmi(Study(tables)) == pytest.approx(tables[1].y[7])
    with pytest.raises(InputError, match=r"--min-difference 5 .* lack 'bmi'.* --complete-on"):
        outcome_of_the_patient_without_bmi(Study(tables, min_difference=5))


def outcomes_from_folds(study, known, totals):
    """The root and one other owner, whose outcomes are `known`, solve for those of the third."""
    members, sums = [], []
    for seed in range(100):
        totals.clear()
        result = study.fit(predictors=[], cv=2, seed=seed)
        query, (_, packed) = next(each for each in totals if isinstance(each[0], queries.FoldGram))
        gram = from_upper_triangle(packed, 3, symmetric=True) * np.outer(query.norms, query.norms)
        in_fold = result.folds() == 0
        members.append(in_fold[known.size :])
        sums.append(gram[1, 2] + gram[2, 2] * result.coef[0] - known @ in_fold[: known.size])
    return np.linalg.lstsq(np.array(members, float), sums)[0]


def test_folds_with_many_seeds_give_every_outcome_away_unless_the_owner_sets_a_least_difference(
    totals,
):
    tables = clinics((40, 40, 36))
    known = pd.concat(tables[:2]).y.to_numpy()
    np.testing.assert_allclose(outcomes_from_folds(Study(tables), known, totals), tables[2].y)
    with pytest.raises(InputError, match=r"--min-difference 5 .* folds of --cv"):
        outcomes_from_folds(Study(tables, min_difference=5), known, totals)


def outcome_of_the_one_case_without_bmi(study, cases):
    everyone, the_rest = (study.fit(predictors=["hiv"], complete_on=c) for c in ([], ["bmi"]))
    return cases * everyone.coef.sum() - (cases - 1) * the_rest.coef.sum()


def test_two_fits_that_differ_in_many_rows_may_not_differ_in_one_of_a_level():
    tables = [table.assign(bmi=20 + table.dose, hiv=table.index % 10 == 0) for table in clinics()]
    tables[1].loc[:9, "bmi"] = np.nan
    cases = sum(table.hiv.sum() for table in tables)
    found = outcome_of_the_one_case_without_bmi(Study(tables), cases)
    assert found == pytest.approx(tables[1].y[0])
    with pytest.raises(InputError, match=r"--min-difference 5 .* some value of 'hiv'"):
        outcome_of_the_one_case_without_bmi(Study(tables, min_difference=5), cases)


def test_no_rule_stops_a_fit_of_two_columns_that_differ_in_one_record():
    """The manual says so, and this keeps it honest."""
    tables = [table.assign(diabetes=table.index % 4 == 0) for table in clinics()]
    tables = [table.assign(insulin=table.diabetes) for table in tables]
    tables[1].loc[4, "insulin"] = False
    result = Study(tables, min_difference=5).fit(predictors=["diabetes", "insulin"])
    assert result.coef[:2].sum() == pytest.approx(tables[1].y[4])
