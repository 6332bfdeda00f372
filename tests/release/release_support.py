"""The list of releases, and what their tests share. It uses only what the releases made public."""

import contextlib
import io
import json
import runpy
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

STORED = Path(__file__).parent / "stored"
INPUTS = STORED / "inputs"
NAMES = ("east", "north", "west")
# Reached only when something is broken, however busy the machine.
DEADLINE = 120.0


@dataclass(frozen=True)
class Release:
    version: str
    commit: str
    protocol: int

    def __str__(self):
        return self.version

    @property
    def stored(self):
        """The folder of the files that this release wrote."""
        return STORED / self.version

    def read_json(self, name):
        return json.loads((self.stored / name).read_text())


RELEASES = [Release("0.1.0", "8821838", protocol=1), Release("0.2.0", "a77bd34", protocol=2)]
# The solution of inputs/table.csv, which is the same in every release.
RESULT = RELEASES[0].read_json("result.json")


def since(version):
    """That release and all later ones."""
    return RELEASES[[each.version for each in RELEASES].index(version) :]


def here(*words):
    """`python -m rowmesh` in this process, which is quicker, for commands that use no gRPC."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["rowmesh", *map(str, words)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            runpy.run_module("rowmesh", run_name="__main__")
            code = 0
        except SystemExit as leaving:
            code = leaving.code
    return subprocess.CompletedProcess(words, code, out.getvalue(), err.getvalue())


def apart(*words, env=None):
    """`python -m rowmesh` in a process of its own."""
    command = [sys.executable, "-P", "-m", "rowmesh", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=DEADLINE, env=env)


def output(done):
    assert done.returncode == 0, done.stderr
    return done.stdout


def until(condition, what):
    deadline = time.monotonic() + DEADLINE
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)


class Peers(contextlib.ExitStack):
    """Peers on loopback, for the cluster file in `folder`. Each has a log there."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.path, self._running = folder, folder / "cluster.toml", {}
        self.addresses = {name: self.free_address() for name in NAMES}

    def free_address(self):
        holder = self.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        if sys.platform != "linux":  # only Linux lets a peer bind beside the holder
            holder.close()
        return address

    @property
    def members(self):
        return [f"{name}={address}" for name, address in self.addresses.items()]

    def start(self, name, *words, env=None):
        self.stop(name)
        command = [sys.executable, "-P", "-m", "rowmesh", "peer", name, *words]
        with open(self.folder / f"{name}.log", "w") as log:
            self._running[name] = subprocess.Popen(
                [*map(str, command), "--cluster", self.path], stdout=log, stderr=log, env=env
            )
        self.callback(self.stop, name)

    def start_all(self, words_of):
        """Start or restart every peer with the arguments `words_of(name)`, and wait for them."""
        for name in NAMES:
            self.stop(name)
        for name in NAMES:
            self.start(name, *words_of(name))
        for name in NAMES:
            self.await_log(name, "listening")

    def stop(self, name):
        if process := self._running.pop(name, None):
            process.kill()
            process.wait()

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def await_log(self, name, words):
        def logged():
            assert self._running[name].poll() is None, self.log(name)
            return words in self.log(name)

        until(logged, f"{words!r} in the log of {name}")
