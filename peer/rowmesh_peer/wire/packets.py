"""Packets between neighbours."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any, assert_never

from rowmesh_peer import limits
from rowmesh_peer.arrays import Vector
from rowmesh_peer.errors import WireError
from rowmesh_peer.protocol.model import messages as m
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.wire import arrays, regression
from rowmesh_peer.wire.arrays import (
    finite,
    pack_indices,
    pack_vector,
    unpack_exactly,
    unpack_indices,
)
from rowmesh_peer.wire.jobs import pack_verdict, unpack_verdict
from rowmesh_protos.v1 import common_pb2
from rowmesh_protos.v1 import mesh_pb2 as pb

# Counters are far below this, and can then be added to without leaving their fields.
_LARGEST_COUNT = 1 << 62
_LARGEST_EXPONENT = 1_100
_LARGEST_GRAM = q.triangle(limits.MAX_WORKING_SET)


def encode(job: str, packet: m.Packet) -> bytes:
    message, sent = packet.message, pb.Packet(job=job, hop=packet.hop)
    match message:
        case m.State():
            state = sent.state
            state.era, state.stride = message.epoch, message.step_size
            state.life = message.incarnation
            state.count, state.vector = message.count, arrays.to_bytes(message.vector)
            if message.anchored:
                state.anchored = True
            if message.earlier is not None:
                state.earlier = arrays.to_bytes(message.earlier)
        case m.Ask():
            sent.ask.CopyFrom(_pack_ask(message))
        case m.Answer():
            sent.answer.CopyFrom(_pack_answer(message))
        case m.Decline():
            sent.decline.CopyFrom(pb.Decline(wave=vars(message.reduction), newest=message.newest))
        case m.Outage():
            report = asdict(message)
            sent.outage.CopyFrom(pb.Outage(life=report.pop("incarnation"), **report))
        case m.Verdict():
            sent.verdict.CopyFrom(pack_verdict(message))
        case m.Received():
            sent.received.SetInParent()
        case _:
            assert_never(message)
    return sent.SerializeToString()


def decode(job: Job, data: bytes) -> m.Packet | None:
    """The packet, or None if it belongs to another job."""
    sent = arrays.parse(pb.Packet, data)
    return m.Packet(_count(sent.hop), _message(job, sent)) if sent.job == job.id else None


def _message(job: Job, sent: pb.Packet) -> m.Message:
    match sent.WhichOneof("message"):
        case "state":
            state = sent.state
            if not arrays.finite(state.stride) > 0:
                raise WireError("a state's step size is not positive")
            vector = arrays.from_bytes(state.vector, job.columns)
            earlier = arrays.from_bytes(data, job.columns) if (data := state.earlier) else None
            heading = state.era, state.stride, state.life, state.count
            return m.State(*heading, vector, state.anchored, earlier)
        case "ask":
            return _unpack_ask(job, sent.ask)
        case "answer":
            return _unpack_answer(job, sent.answer)
        case "decline":
            return m.Decline(_reduction(sent.decline.wave), _count(sent.decline.newest))
        case "outage":
            report = sent.outage
            known = report.reporter < len(job.peers)
            if not known or not set(report.down) <= set(job.graph[report.reporter]):
                raise WireError("an outage names a link that does not exist")
            return m.Outage(report.reporter, report.life, report.count, tuple(report.down))
        case "verdict":
            return unpack_verdict(sent.verdict, job)
        case "received":
            return m.Received()
    raise WireError("a packet is of no known kind")


def _count(value: int) -> int:
    if value >= _LARGEST_COUNT:
        raise WireError("a counter is out of range")
    return value


def _reduction(reduction: pb.WaveId) -> m.ReductionId:
    return m.ReductionId(_count(reduction.number), reduction.origin)


def _pack_statements(statements: Iterable[q.Statement]) -> list[pb.SignedKey]:
    return [
        pb.SignedKey(peer=s.peer, key=s.data, certificate=s.certificate, signature=s.signature)
        for s in statements
    ]


def _unpack_statements(sent: Iterable[pb.SignedKey]) -> tuple[q.Statement, ...]:
    return tuple(q.Statement(s.peer, s.key, s.certificate, s.signature) for s in sent)


def _pack_query(query: q.Query) -> dict[str, Any]:
    if isinstance(query, q.FitQuestion):
        return {"fit": regression.pack_query(query)}
    match query:
        case q.Keys():
            return {"keys": {}}
        case q.Roster(statements):
            return {"roster": {"keys": _pack_statements(statements)}}
        case q.Census():
            return {"census": {}}
        case q.Tally(statements):
            return {"tally": {"keys": _pack_statements(statements)}}
        case q.Totals(units, with_columns, kept):
            fields = {"units": pack_vector(units), "with_columns": with_columns, "kept": kept}
            return {"scales": fields}
        case q.ColumnSquares(columns):
            return (
                {"column_squares": {}} if columns is None else {"squares_of": pack_indices(columns)}
            )
        case q.Sketch(number, columns):
            some = None if columns is None else pack_indices(columns)
            return {"sketch": {"number": number, "columns": some}}
        case q.Survey(tag, softness):
            return {"survey": {"tag": tag, "softness": softness}}
        case q.GramBlock(old, new):
            return {"gram_block": {"old": pack_indices(old), "new": pack_indices(new)}}
        case q.MixedGram(columns, mix):
            return {"mixed_gram": {"columns": pack_indices(columns), "mix": pack_vector(mix)}}
        case q.Product(v):
            return {"product": {"v": pack_vector(v)}}
        case q.Probe(x, u, base, with_residual, tag, precise, retain, by_row, cut, gains):
            vectors = {"x": pack_vector(x), "u": pack_vector(u)}
            flags = {"with_residual": with_residual, "precise": precise, "by_row": by_row}
            tags = {"base": base, "tag": tag, "retain": retain}
            return {"probe": {**vectors, **flags, **tags, "cut": cut, "gains": gains}}
        case q.RowCheck(x, units, lenient, tol):
            vectors = {"x": pack_vector(x), "units": pack_vector(units)}
            return {"veto": {**vectors, "lenient": lenient, "tol": tol}}
        case q.Terms():
            return {"terms": asdict(query)}
        case q.CancellationCheck(tag, cut, x, floors, weights, most):
            packed = {"x": pack_vector(x), "floors": pack_vector(floors)}
            return {
                "doubt": {
                    **packed,
                    "weights": pack_vector(weights),
                    "tag": tag,
                    "cut": cut,
                    "most": most,
                }
            }
        case q.Eliminate(run, step, reply, size, doubled):
            fields = {"run": run, "step": step, "reply": pack_vector(reply), "size": size}
            return {"eliminate": {**fields, "doubled": doubled}}
        case q.Gather():
            return {"gather": asdict(query)}
        case _:
            assert_never(query)


def _unpack_query(ask: pb.Ask, n: int) -> q.Query:
    match ask.WhichOneof("query"):
        case "keys":
            return q.Keys()
        case "roster":
            return q.Roster(_unpack_statements(ask.roster.keys))
        case "census":
            return q.Census()
        case "tally":
            return q.Tally(_unpack_statements(ask.tally.keys))
        case "column_squares":
            return q.ColumnSquares()
        case "scales":
            units = _units(ask.scales.units, n) if ask.scales.HasField("units") else None
            return q.Totals(units, ask.scales.with_columns, ask.scales.kept)
        case "squares_of":
            return q.ColumnSquares(unpack_indices(ask.squares_of))
        case "sketch":
            some = unpack_indices(ask.sketch.columns) if ask.sketch.HasField("columns") else None
            return q.Sketch(ask.sketch.number, some)
        case "survey":
            return q.Survey(ask.survey.tag, abs(finite(ask.survey.softness)))
        case "gram_block":
            return q.GramBlock(
                unpack_indices(ask.gram_block.old), unpack_indices(ask.gram_block.new)
            )
        case "mixed_gram":
            mix = arrays.unpack_vector(ask.mixed_gram.mix, _LARGEST_GRAM)
            return q.MixedGram(unpack_indices(ask.mixed_gram.columns), mix)
        case "product":
            return q.Product(unpack_exactly(ask.product.v, n))
        case "probe":
            probe = ask.probe
            if len(probe.gains) != 2:
                raise WireError("a probe needs two gains")
            u = unpack_exactly(probe.u, n) if probe.HasField("u") else None
            return q.Probe(
                unpack_exactly(probe.x, n),
                u,
                probe.base,
                probe.with_residual,
                probe.tag,
                probe.precise,
                probe.retain,
                probe.by_row,
                finite(probe.cut),
                (finite(probe.gains[0]), finite(probe.gains[1])),
            )
        case "veto":
            veto = ask.veto
            x, units = unpack_exactly(veto.x, n), _units(veto.units, n)
            return q.RowCheck(x, units, veto.lenient, arrays.finite(veto.tol))
        case "terms":
            return q.Terms(ask.terms.tag, arrays.finite(ask.terms.cut))
        case "doubt":
            doubt = ask.doubt
            x, floors, weights = (
                unpack_exactly(v, n) for v in (doubt.x, doubt.floors, doubt.weights)
            )
            cut, most = map(arrays.finite, (doubt.cut, doubt.most))
            return q.CancellationCheck(doubt.tag, cut, x, floors, weights, most)
        case "eliminate":
            step = ask.eliminate
            reply = arrays.unpack_vector(step.reply, q.longest_step(n))
            return q.Eliminate(step.run, _count(step.step), reply, step.size, step.doubled)
        case "gather":
            return q.Gather(ask.gather.tag, finite(ask.gather.nu_norm))
        case "fit":
            return regression.unpack_query(ask.fit)
    raise WireError("a question is of no known kind")


def _units(array: common_pb2.Array, n: int) -> Vector:
    if not (units := unpack_exactly(array, n)).min() > 0:
        raise WireError("a column's unit is not positive")
    return units


def _pack_ask(ask: m.Ask) -> pb.Ask:
    return pb.Ask(
        wave=vars(ask.reduction),
        flood=ask.flood,
        pause=ask.pause,
        exponents=ask.exponents,
        units=pack_vector(ask.units),
        **_pack_query(ask.query),
    )


def _unpack_ask(job: Job, ask: pb.Ask) -> m.Ask:
    query = _unpack_query(ask, job.columns)
    vectors = len(query.sizes(job.columns)) - 1
    exponents = tuple(ask.exponents)
    in_range = all(abs(exponent) < _LARGEST_EXPONENT for exponent in exponents)
    if len(exponents) != (vectors if job.private or q.is_precise(query) else 0) or not in_range:
        raise WireError("a question's fixed-point ranges do not fit it")
    units = _units(ask.units, job.columns) if ask.HasField("units") else None
    return m.Ask(_reduction(ask.wave), query, ask.flood, ask.pause, exponents, units)


def _pack_answer(answer: m.Answer) -> pb.Answer:
    partial = answer.partial
    return pb.Answer(
        wave=vars(answer.reduction),
        members=partial.members.to_bytes((partial.members.bit_length() + 7) // 8, "little"),
        lives=partial.incarnations,
        void=partial.void,
        newest=partial.newest,
        parts=[packed for part in partial.parts if (packed := pack_vector(part)) is not None],
        masked=partial.masked,
        keys=_pack_statements(partial.statements),
    )


def _unpack_answer(job: Job, answer: pb.Answer) -> m.Answer:
    members = int.from_bytes(answer.members, "little")
    if members >> len(job.peers) or len(answer.keys) > 2 * len(job.peers):
        raise WireError("a partial sum names peers that do not exist")
    if len(answer.parts) > 3 or (answer.parts and (job.private or answer.masked)):
        raise WireError("a partial sum has parts that do not belong to this method")
    longest = max(q.longest_step(job.columns), min(job.columns**2, _LARGEST_GRAM))
    partial = m.PartialSum(
        members=members,
        incarnations=answer.lives,
        void=answer.void,
        newest=_count(answer.newest),
        parts=tuple(arrays.unpack_vector(part, longest) for part in answer.parts),
        masked=answer.masked,
        statements=_unpack_statements(answer.keys),
    )
    return m.Answer(_reduction(answer.wave), partial)
