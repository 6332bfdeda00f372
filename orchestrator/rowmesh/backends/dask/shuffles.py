"""Whether Dask has put the rows of A and of b in one order.

A shuffle, as in `merge` or `set_index`, promises no order of rows, and Dask may plan one for A and
another for b. The scheduler remembers the tasks behind each chunk, even behind a persisted one, so
`survey` runs there, and looks at the tasks that really ran.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from rowmesh.backends.dask import is_collection
from rowmesh.backends.dask.worker import has_unique_labels
from rowmesh_peer.errors import InputError, require

# The methods "disk" and "p2p" have one such task. They keep rows in the order in which they arrive.
_BARRIER = re.compile(r"(shuffle-)?barrier-[0-9a-f]{32}")
# The method "tasks". Its order depends on the partitions, which vary with the columns read.
_SPLIT = re.compile(r"split-.*shuffle-[0-9a-f]{32}")


def refusal() -> InputError:
    return InputError(
        "A and b do not come from one and the same shuffle (as in merge, set_index, "
        "sort_values or groupby), so Dask may put their rows in different orders: "
        "persist the frame first, with frame = frame.persist(), and take both from it"
    )


class _Planned(NamedTuple):
    """A task that has not run yet, with the fields that the scheduler's tasks have."""

    key: Any
    run_spec: Any


def computed_together(a: Any, b: Any) -> tuple[Any, Any]:
    """A and b in this process's memory, if their plans show that their rows are in one order.

    Two arrays can share a shuffle. For each DataFrame or Series, Dask plans it afresh.
    """
    graphs = (dict(each.__dask_graph__()) if is_collection(each) else {} for each in (a, b))
    behind_a, behind_b = (_shuffles([_Planned(*task) for task in g.items()]) for g in graphs)
    if not (behind_a or behind_b):
        return a, b
    are_arrays = not any(hasattr(type(each), "index") for each in (a, b))
    a, b = require("dask", "dask", "A Dask collection").compute(a, b)
    # A DataFrame and a Series are paired by their labels, in whatever order.
    if (are_arrays and behind_a == behind_b) or all(map(has_unique_labels, (a, b))):
        return a, b
    raise refusal()


def survey(
    of_a: Sequence[Any], of_b: Sequence[Any], dask_scheduler: Any
) -> tuple[set[str], set[str], bool]:
    """The shuffles behind each list of keys, and whether one that they share ran once for each."""
    tasks = dask_scheduler.tasks
    a, b = (_lineage(tasks[key] for key in keys if key in tasks) for keys in (of_a, of_b))
    shared = a & b
    # Run numbers only grow, so an input that ran after its task has been computed a second time.
    repeated = (
        source
        for task in a ^ b
        for source in task.dependencies & shared
        if task.run_id is not None and (source.run_id or 0) > task.run_id
    )
    return _shuffles(a), _shuffles(b), any(map(_is_barrier, _lineage(repeated)))


def _lineage(tasks: Iterable[Any]) -> set[Any]:
    """These tasks of the scheduler, and all on which they depend."""
    found = set(tasks)
    waiting = list(found)
    while waiting:
        new = waiting.pop().dependencies - found
        found |= new
        waiting += new
    return found


def _name(task: Any) -> str:
    """The part of its key that the tasks of one step have in common."""
    return str(task.key[0] if isinstance(task.key, tuple) else task.key)


def _is_barrier(task: Any) -> bool:
    """An array's `rechunk` may have a barrier too, but it keeps the rows in order."""
    if not _BARRIER.fullmatch(_name(task)):
        return False
    return "Rechunk" not in type(getattr(task.run_spec, "spec", None)).__name__


def _joins_in_parts(spec: Any) -> bool:
    """Whether the task is part of a join that needs no shuffle, but reorders each partition.

    That is a broadcast join, or a merge whose left side is a single partition.
    """
    if type(spec).__name__ != "Task" or not isinstance(spec.key, tuple) or not spec.args:
        return False
    if isinstance(first := spec.args[0], dict):  # several tasks, fused into one
        return any(map(_joins_in_parts, first.values()))
    if _name(spec).startswith("blockwisemerge-"):
        return bool(getattr(first, "key", spec.key)[1:] != spec.key[1:])
    return _name(spec).startswith("inter-broadcastjoin-")


def _shuffles(tasks: Collection[Any]) -> set[str]:
    """A name for each shuffle. Joins in equally many parts give the same order, and share one."""
    joins = Counter(_name(task) for task in tasks if _joins_in_parts(task.run_spec))
    return {
        *map(_name, filter(_is_barrier, tasks)),
        *filter(_SPLIT.fullmatch, map(_name, tasks)),
        *(f"a join in {count} parts" for count in joins.values()),
    }
