"""What running peers say of their own columns, and the names that they share."""

import secrets
from collections import defaultdict
from collections.abc import Sequence

from rowmesh.client.handout import Handout
from rowmesh.client.remote import Remote
from rowmesh.job.owners import Columns, count_holders, names_of
from rowmesh_peer.errors import InputError, WireError
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.owner import matching
from rowmesh_protos.v1.control_pb2 import DescribeResponse, MatchRequest, MatchResponse


def own_columns(peers: Sequence[DescribeResponse]) -> dict[str, Columns]:
    """The columns of each owner's rows, without the names of an owner that keeps them local."""
    if tables := [peer.name for peer in peers if peer.HasField("own_table")]:
        raise InputError(f"{tables[0]} offers a table, and has no A and b: use `rowmesh fit`")
    if empty := [peer.name for peer in peers if not peer.HasField("own_rows")]:
        raise InputError(
            f"{', '.join(empty)} started without rows: give A and b to every peer, or to solve"
        )
    return {p.name: Columns(p.own_rows.columns, tuple(p.own_rows.names) or None) for p in peers}


async def shared_columns(
    peers: Sequence[DescribeResponse], remotes: Sequence[Remote], handout: Handout
) -> Columns:
    """The job's columns when some owners keep theirs local: the open owners', and those shared.

    `owner/matching.py` says how tags, sealed names and keys show no others.
    """
    salt = secrets.token_bytes(matching.SALT_BYTES)
    local = [peer.name for peer in peers if peer.own_rows.keep_local]

    async def ask(requests: dict[str, MatchRequest]) -> dict[str, MatchResponse]:
        async def one(index: int) -> MatchResponse:
            request = requests.get(peers[index].name)
            return MatchResponse() if request is None else await remotes[index].match(request)

        return dict(zip((peer.name for peer in peers), await handout.each(one), strict=True))

    in_the_open = names_of({k: v for k, v in own_columns(peers).items() if k not in local})
    known = {matching.tag_of(salt, n): n for names in in_the_open.values() for n in names}
    answers = await ask({peer.name: MatchRequest(salt=salt) for peer in peers})
    tags = {name: matching.pieces(each.tags, matching.TAG_BYTES) for name, each in answers.items()}
    holders = count_holders(
        tags,
        lambda tag: tag[: matching.FOLDED_BYTES],
        lambda tag: quote(known[tag]) if tag in known else "a name",
    )

    # The first owner of each unknown name seals it, and the second gives the key.
    owners_of: defaultdict[bytes, list[str]] = defaultdict(list)
    for owner in local:
        for tag in tags[owner]:
            if holders[tag] == 1:  # it stays local, even if another has it as a column of zeros
                known.pop(tag, None)
            elif tag not in known:
                owners_of[tag].append(owner)
    by_pair: defaultdict[tuple[str, str], list[bytes]] = defaultdict(list)
    for tag, (sealer, unlocker, *_) in owners_of.items():
        by_pair[sealer, unlocker].append(tag)
    requests: defaultdict[str, MatchRequest] = defaultdict(lambda: MatchRequest(salt=salt))
    for (sealer, unlocker), theirs in by_pair.items():
        requests[sealer].to_seal += b"".join(theirs)
        requests[unlocker].to_unlock[sealer] = b"".join(theirs)
    given = await ask(requests)
    sealed = {owner: iter(each.sealed) for owner, each in given.items()}
    opened = [
        matching.unseal(next(sealed[sealer], b""), key)
        for sealer, unlocker in by_pair
        for key in matching.pieces(given[unlocker].keys[sealer], matching.KEY_BYTES)
    ]
    if {matching.tag_of(salt, name) for name in opened} != owners_of.keys():
        raise WireError("the owners' shared names do not fit their tags")
    names, shared = (*known.values(), *sorted(opened)), sum(n > 1 for n in holders.values())
    zeros = matching.pieces(b"".join(a.untouched for a in answers.values()), matching.TAG_BYTES)
    untouched = len(set(zeros) - holders.keys() - known.keys())
    receipts = tuple(each.receipt for each in answers.values())
    return Columns(len(names), names or None, shared, receipts, untouched)


def offered_columns(peers: Sequence[DescribeResponse]) -> dict[str, Sequence[str]]:
    """The names of the columns that each owner offers to a fit."""
    if operators := [peer.name for peer in peers if peer.own_rows.operator]:
        raise InputError(f"{operators[0]} has an operator, and a fit needs a table: use solve")
    if empty := [peer.name for peer in peers if not peer.HasField("own_table")]:
        raise InputError(
            f"{', '.join(empty)} started without a table: give --table to every peer, "
            "or the tables to fit"
        )
    return {peer.name: peer.own_table.names for peer in peers}
