"""The `rowmesh` command, which on SIGUSR1 also prints what a leak would make grow."""

import asyncio
import contextvars
import gc
import json
import signal
import threading

import psutil

from rowmesh.cli import main


def awaits_sweeping(thing):
    """Whether it is a cancelled timer, or of a kind that only records a callback's context.

    asyncio sweeps cancelled timers out only once it has over 100, so their number saws up and down.
    A context that leaks is held by a task or a live timer, and those are counted.
    """
    if isinstance(thing, asyncio.TimerHandle):
        return thing.cancelled()
    return type(thing) is contextvars.Context or type(thing).__name__.startswith("hamt")


def census():
    gc.collect()
    process = psutil.Process()
    return {
        "tasks": len(asyncio.all_tasks()),
        "threads": threading.active_count(),
        "native_threads": process.num_threads(),
        "descriptors": process.num_fds(),
        "objects": sum(not awaits_sweeping(each) for each in gc.get_objects()),
        "memory": process.memory_info().rss,
    }


def report(*_):
    asyncio.get_running_loop().call_soon_threadsafe(
        lambda: print("census", json.dumps(census()), flush=True)
    )


if __name__ == "__main__":
    signal.signal(signal.SIGUSR1, report)
    raise SystemExit(main())
