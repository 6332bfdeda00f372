"""What a starting peer tells its owner, in the log, about the data that it offers."""

import logging

from rowmesh_peer.files import System, listing
from rowmesh_peer.numerics.rows import exposed_rows
from rowmesh_peer.owner.owner import Owner
from rowmesh_peer.owner.table.offer import Offer

log = logging.getLogger("rowmesh")


def log_notices(owner: Owner) -> None:
    if owner.policy.keep_local:
        _describe_keeping_local(has_state=owner.folder is not None)
    elif owner.data.system is not None:
        _warn_of_exposure(owner.data.system, private=owner.policy.private)
    if owner.data.offer is not None:
        _describe_offer(owner.data.offer)


def _describe_keeping_local(*, has_state: bool) -> None:
    log.info(
        "the unknowns that only this peer touches stay here; jobs show totals over them, and the "
        "equivalent of its rows on the shared columns"
    )
    if not has_state:
        log.warning("without --state, the values of those unknowns are kept nowhere")


def _warn_of_exposure(system: System, *, private: bool) -> None:
    if not private:
        log.warning(
            "the rows stay on this host, but gossip reveals them: a neighbour can work out their "
            "equations from the states that it receives; start with --private to prevent that"
        )
        return
    if system.matrix_free:
        log.warning(
            "its operator's rows cannot be inspected, so any of its %d rows may be exposed by the "
            "pooled statistics, through a column that no other row touches",
            system.b.size,
        )
        return
    exposed = exposed_rows(system.matrix)
    log.log(
        logging.WARNING if exposed else logging.INFO,
        "%d of its %d rows may be exposed by the pooled statistics, through a column that no other "
        "row here touches",
        exposed,
        system.b.size,
    )


def _describe_offer(offer: Offer) -> None:
    rules = offer.rules
    chosen = ", --pooled-levels" * rules.pooled_levels
    chosen += f", --min-difference {rules.min_difference}" * (rules.min_difference > 1)
    chosen += f", --allow {','.join(sorted(rules.allowed))}" if rules.allowed else ""
    chosen += f", a --plan of {len(offer.plan.models)} models" if offer.plan else ""
    log.info(
        "offering %d rows in the columns %s, with --min-rows %d and --min-level-rows %d%s",
        offer.table.rows,
        listing(offer.names, 100),
        rules.min_rows,
        rules.min_level_rows,
        chosen,
    )
    if offer.plan is None and rules.min_difference == 1:
        log.warning(
            "without --min-difference or --plan, an analyst can work out single records from the "
            "differences between fits"
        )
    if offer.plan is None and "where" in (rules.allowed or ()):
        log.warning(
            "with --allow where and no --plan, an analyst can learn facts about single records "
            "from which subgroups are refused; the audit log shows each attempt"
        )
    if offer.plan and (unknown := offer.plan.unknown_columns(offer.table)):
        log.warning("the plan names %s, which the table does not offer", listing(unknown))
    for remark in (*offer.remarks, *offer.rehearse()):
        log.warning("%s", remark)
