"""The `rowmesh` command, which on SIGUSR1 also prints what a leak would make grow."""

import asyncio
import gc
import json
import signal
import threading

import psutil

from rowmesh.cli import main


def census():
    gc.collect()
    process = psutil.Process()
    return {
        "tasks": len(asyncio.all_tasks()),
        "threads": threading.active_count(),
        "native_threads": process.num_threads(),
        "descriptors": process.num_fds(),
        "objects": len(gc.get_objects()),
        "memory": process.memory_info().rss,
    }


def report(*_):
    asyncio.get_running_loop().call_soon_threadsafe(
        lambda: print("census", json.dumps(census()), flush=True)
    )


if __name__ == "__main__":
    signal.signal(signal.SIGUSR1, report)
    raise SystemExit(main())
