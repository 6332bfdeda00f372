"""The Kubernetes and systemd files, which are validated and not run."""

import argparse
import importlib
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

DEPLOY = Path(__file__).parents[2] / "deploy"
UNIT = DEPLOY / "systemd/rowmesh-peer@.service"
OBJECTS = {
    each["kind"]: each
    for path in sorted(DEPLOY.glob("kubernetes/*.yaml"))
    for each in yaml.safe_load_all(path.read_text())
}
PEER_POD = OBJECTS["StatefulSet"]["spec"]["template"]["spec"]


def parse(command, *words):
    parser = argparse.ArgumentParser(allow_abbrev=False)
    importlib.import_module(f"rowmesh.commands.{command}").add_arguments(parser)
    return parser.parse_intermixed_args(words)


@pytest.mark.parametrize("kind", OBJECTS)
def test_an_object_fits_the_schema_and_a_misspelt_one_does_not(kind):
    version = kubernetes_validate.latest_version()
    kubernetes_validate.validate(OBJECTS[kind], version, strict=True)
    misspelt = OBJECTS[kind] | {"spec": OBJECTS[kind]["spec"] | {"replica": 3}}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(misspelt, version, strict=True)


def test_rowmesh_takes_the_pods_arguments_and_listens_on_the_service_ports():
    (container,) = PEER_POD["containers"]
    peer = parse(*container["args"])
    ports = {port["name"]: port["port"] for port in OBJECTS["Service"]["spec"]["ports"]}
    assert peer.listen == f"0.0.0.0:{ports['grpc']}"
    assert peer.metrics == f"0.0.0.0:{ports['metrics']}"
    probe = shlex.split(container["readinessProbe"]["exec"]["command"][-1])
    assert parse(*probe[probe.index("rowmesh") + 1 :]).cluster == peer.cluster
    (orchestrator,) = OBJECTS["Job"]["spec"]["template"]["spec"]["containers"]
    assert parse(*orchestrator["args"]).cluster == peer.cluster


def test_a_pod_keeps_its_state_on_a_volume_that_outlasts_it():
    (container,) = PEER_POD["containers"]
    state = parse(*container["args"]).state
    (mount,) = (m for m in container["volumeMounts"] if state.is_relative_to(m["mountPath"]))
    claims = OBJECTS["StatefulSet"]["spec"]["volumeClaimTemplates"]
    assert mount["name"] in [claim["metadata"]["name"] for claim in claims]
    assert not mount.get("readOnly")


def test_names_resolve_before_readiness_and_only_a_job_that_never_started_is_repeated():
    assert OBJECTS["Service"]["spec"]["publishNotReadyAddresses"]
    job = OBJECTS["Job"]["spec"]
    (rule,) = job["podFailurePolicy"]["rules"]
    assert (job["backoffLimit"] > 0, job["template"]["spec"]["restartPolicy"]) == (True, "Never")
    codes = rule["onExitCodes"]
    assert (rule["action"], codes["operator"], codes["values"]) == ("FailJob", "NotIn", [2])


def test_a_pod_gives_its_peer_no_key_but_its_own(tmp_path):
    (prepare,) = PEER_POD["initContainers"]
    (script,) = prepare["args"]
    for mount in prepare["volumeMounts"]:
        (tmp_path / mount["name"]).mkdir()
        for before in ' "':
            script = script.replace(before + mount["mountPath"], before + mount["name"])
    pairs = [f"keys/rowmesh-{number}.{end}" for number in range(3) for end in ("pem", "key")]
    for name in ("rows/rows.npz", "keys/ca.pem", *pairs):
        (tmp_path / name).touch()
    command = ["env", "PEER=rowmesh-1", *prepare["command"], script]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=60)
    given = {path.name for path in (tmp_path / "certs").iterdir()}
    assert given == {"ca.pem", "rowmesh-1.pem", "rowmesh-1.key"}
    assert "keys" not in {mount["name"] for mount in PEER_POD["containers"][0]["volumeMounts"]}


def test_rowmesh_takes_the_units_arguments():
    (line,) = (line for line in UNIT.read_text().splitlines() if line.startswith("ExecStart="))
    line = line.replace("%i", "north").replace("$PEER_ARGUMENTS", "rows.csv --rhs b --private")
    peer = parse(*shlex.split(line)[1:])
    assert (peer.name, peer.A, peer.private) == ("north", "rows.csv", True)
    assert f"StateDirectory={peer.state.relative_to('/var/lib').parent}/%i" in UNIT.read_text()


def test_the_unit_s_arguments_for_a_table_set_a_least_difference():
    (line,) = (line for line in UNIT.read_text().splitlines() if line.startswith("ExecStart="))
    arguments = (DEPLOY / "systemd/table.env").read_text().partition("PEER_ARGUMENTS=")[2]
    peer = parse(*shlex.split(line.replace("$PEER_ARGUMENTS", arguments))[1:])
    assert peer.table and peer.state and peer.private and peer.min_difference == 5


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")
@pytest.mark.parametrize("path", [UNIT, DEPLOY / "tunnel/rowmesh-tunnel.service"])
def test_systemd_accepts_a_unit_and_not_a_misspelt_one(tmp_path, path):
    def complaints(text):
        unit = tmp_path / path.name.replace("@", "@north")
        # The program must exist.
        unit.write_text(re.sub(r"ExecStart=\S+", f"ExecStart={sys.executable}", text))
        done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
        # An unknown setting is only a warning, and the machine's own units may have theirs.
        return done.returncode or [line for line in done.stderr.splitlines() if "rowmesh" in line]

    assert not complaints(path.read_text())
    assert complaints(path.read_text().replace("ProtectHome", "ProtectHouse"))
