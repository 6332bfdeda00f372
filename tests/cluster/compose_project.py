"""One Compose project from deploy/, seen as its operator sees it."""

import json
import os
import secrets
import time
from pathlib import Path

import numpy as np
from docker_engine import compose_client, docker, run

from support.oracles import least_l1

HERE = Path(__file__).parent
DEPLOY = HERE.parents[1] / "deploy"
PRIVATE, TABLES = "deploy/compose.private.yaml", "deploy/compose.tables.yaml"
OWNERS = "deploy/compose.owners.yaml"
BARE, TUNNEL, UNCHECKED = (
    HERE / f"compose.{each}.yaml" for each in ("bare", "tunnel", "unchecked")
)
PEERS = ("peer1", "peer2", "peer3", "peer4")
CLUSTER = ("--cluster", "cluster.toml")
# Only a bound on a test that hangs.
PATIENCE_SECONDS = 180


def eventually(what, look, holds=bool):
    """The first result of `look` of which `holds` is true."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not holds(seen := look()):
        assert time.monotonic() < deadline, f"never saw {what}; the last look gave {seen}"
        time.sleep(0.2)
    return seen


class Project:
    def __init__(self, checkout, *overlays, only="deploy/compose.yaml", **settings):
        self.name = f"rowmeshtest{secrets.token_hex(4)}"
        self.network = f"{self.name}_mesh"
        self._checkout = checkout
        self._files = [word for file in (only, *overlays) for word in ("-f", file)]
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("ROWMESH_")}
        self._environment = inherited | {
            f"ROWMESH_{k.upper()}": str(v) for k, v in settings.items()
        }
        self._image, self._tools = settings["image"], settings.get("tools")
        self._extras = []
        self.console = None

    def compose(self, *words, **options):
        client = (*compose_client(), "--project-name", self.name, *self._files)
        return run(*client, *words, cwd=self._checkout, env=self._environment, **options)

    def orchestrator(self, *words, **options):
        """The one command of the docs, with other words for rowmesh if any are given."""
        return self.compose("run", "--rm", "-T", "orchestrator", *words, **options)

    def up(self):
        self.compose("up", "--detach", *PEERS)
        self.open_console()

    def open_console(self):
        self.console = self.start(900, entrypoint="sleep")

    def start(self, *words, entrypoint="rowmesh"):
        """Start a container on the network, with the orchestrator's files."""
        options = ("--network", self.network, "--dns", "127.0.0.1", "--entrypoint", entrypoint)
        options += ("--volume", f"{self.name}_orchestrator:/mesh:ro")
        self._extras.append(docker("create", *options, self._image, *words))
        return docker("start", self._extras[-1])

    def give(self, path):
        """Put a file in the console's /tmp."""
        path.chmod(0o644)
        docker("cp", path, f"{self.console}:/tmp/")

    def beside_console(self, *words):
        """Run a tool that changes the console's network."""
        options = ("--rm", "--cap-add=NET_ADMIN", f"--network=container:{self.console}")
        return docker("run", *options, self._tools, *words)

    def rowmesh(self, *words, **options):
        """Run an orchestrator's command after `up`, without the cost of a new container."""
        return run("docker", "exec", self.console, "rowmesh", *words, *CLUSTER, **options)

    def status(self):
        done = self.rowmesh("status", "--json", check=False)
        assert done.stdout, done.stderr
        return {peer["name"]: peer for peer in json.loads(done.stdout)["peers"]}

    def container(self, service):
        labels = (f"project={self.name}", f"service={service}")
        filters = (f"--filter=label=com.docker.compose.{label}" for label in labels)
        return docker("ps", "--all", "--quiet", *filters)

    def address(self, container):
        return inspect(container)["NetworkSettings"]["Networks"][self.network]["IPAddress"]

    def occupy(self, address):
        """Have a free address taken. Docker gives each new container the lowest."""
        for _ in range(8):
            members = inspect(self.network)["Containers"].values()
            if address in [member["IPv4Address"].partition("/")[0] for member in members]:
                return
            self.start(900, entrypoint="sleep")
        raise AssertionError(f"no container was given {address}")

    def close(self):
        print(self.compose("logs", "--no-color", check=False).stdout)  # shown if the test failed
        if self._extras:
            docker("rm", "--force", *self._extras, check=False)
        self.compose("down", "--timeout", "0", "--volumes", "--remove-orphans")


def inspect(name):
    return json.loads(docker("inspect", name))[0]


def assert_solved(result, a, b):
    assert result["status"] == "solved", result["message"]
    np.testing.assert_allclose(result["x"], least_l1(a, b), rtol=0, atol=1e-6)
