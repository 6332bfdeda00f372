"""The parent's side of a child peer: starting the process, calling it, and ending it."""

import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Mapping
from typing import Any

from rowmesh.backends.child import pipe

_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def thread_limits(threads: int) -> dict[str, str]:
    """The environment variables that hold BLAS to this many threads."""
    return dict.fromkeys(_THREAD_VARIABLES, str(max(1, threads)))


class ChildProcess:
    """A process that runs `module`, which serves a `ChildPeer`. It exits if this process does."""

    def __init__(self, module: str, environment: Mapping[str, str]) -> None:
        # The parent may have found rowmesh through a path that it added, as notebooks do.
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        self._lock, self._greeted = threading.Lock(), False
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"GRPC_VERBOSITY": "NONE", **environment, "PYTHONPATH": path},
            start_new_session=True,  # Ctrl-C is for the orchestrator, which then cancels
        )

    @property
    def is_running(self) -> bool:
        return self.process.poll() is None

    def call(self, method: str, *args: object) -> Any:
        """Call a method of the peer and wait for its result. Any thread may do so.

        Raises the method's InputError, or EOFError if the process has ended.
        """
        with self._lock:
            if self.process.stdin is None or self.process.stdin.closed:
                raise EOFError
            try:
                pipe.send(self.process.stdin, (method, args))
                lines = self.process.stdout or ()
                self._greeted = self._greeted or any(s.endswith(pipe.GREETING) for s in lines)
                result = pipe.receive(self.process.stdout)
            except OSError:
                raise EOFError from None
        if isinstance(result, Exception):
            raise result
        return result

    def stop(self) -> None:
        """Kill the process, which holds nothing that needs saving, and wait until it has ended."""
        self.process.kill()
        with self._lock, contextlib.suppress(BrokenPipeError), self.process:
            pass  # leaving a Popen's context closes its pipes and waits for it
