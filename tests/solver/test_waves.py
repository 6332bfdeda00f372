"""A total counts only if every peer is in it exactly once."""

from dataclasses import replace

import pytest
from solver_support import assert_proved, make_job, planted, simulate

from rowmesh_peer.protocol.messages import Answer, Share
from rowmesh_peer.protocol.waves import merge

A, B, _ = planted()


def test_a_peer_counted_twice_voids_the_sum():
    assert not merge(Share(members=0b011), Share(members=0b100)).void
    assert merge(Share(members=0b011), Share(members=0b110)).void


@pytest.mark.parametrize("flaw", [{"members": 0}, {"void": True}, {"lives": 1}], ids=str)
@pytest.mark.parametrize("wave", [1, 3, 5])
def test_a_flawed_total_is_never_used(flaw, wave):
    """The flawed share is also zeroed, which would wreck the answer if the root took it."""
    job, spoiled = make_job(64, 4, "star"), []

    def tap(sender, receiver, packet):
        message = packet.message
        if sender == 2 and isinstance(message, Answer) and message.wave.number == wave + 1:
            spoiled.append(message)
            share = replace(message.share, parts=tuple(0 * p for p in message.share.parts), **flaw)
            return replace(packet, message=replace(message, share=share))
        return packet

    calm, result = simulate(job, A, B), simulate(job, A, B, tap=tap)
    assert len(spoiled) == 1
    assert_proved(A, B, result)
    assert result.hops > calm.hops
    assert result.rounds < 30  # the finish went on at once, and did not have to be rescued
