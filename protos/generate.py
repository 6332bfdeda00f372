"""Generate the stubs beside the .proto files. With --check, fail if they are stale instead."""

import sys
import tempfile
from pathlib import Path

from grpc_tools import protoc

ROOT = Path(__file__).parent


def main() -> int:
    sources = [str(path) for path in sorted(ROOT.rglob("*.proto"))]
    with tempfile.TemporaryDirectory() as scratch:
        outputs = [f"--{kind}_out={scratch}" for kind in ("python", "pyi", "grpc_python")]
        if protoc.main(["protoc", f"-I{ROOT}", *outputs, *sources]):
            return 1
        fresh = {
            ROOT / p.relative_to(scratch): p.read_bytes() for p in Path(scratch).rglob("*.py*")
        }
    del fresh[ROOT / "rowmesh_protos/v1/common_pb2_grpc.py"]  # that file has no service
    stale = [path for path, text in fresh.items() if not path.exists() or path.read_bytes() != text]
    if stale and "--check" in sys.argv:
        print("Stale stubs; run `make stubs`:", *stale, sep="\n  ")
        return 1
    for path in stale:
        path.write_bytes(fresh[path])
    return 0


if __name__ == "__main__":
    sys.exit(main())
