"""The image that the Compose tests run, built from a copy of the checkout.

`python tests/cluster/product_image.py TAG` builds it ahead of the tests, with nothing but the
standard library and pip. The tests use that image if ROWMESH_TEST_IMAGE gives them its tag.
"""

import os
import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import base_image
from docker_engine import compose_client, docker, run, what_is_missing

ROOT = Path(__file__).parents[2]
# One image serves every test, since a build takes a minute.
EXTRAS = ("dask", "formats", "metrics", "parquet")


def copy_checkout(checkout):
    ignore = shutil.ignore_patterns("*.whl", "__pycache__")
    for name in ("protos", "peer", "orchestrator", "deploy", "examples"):
        shutil.copytree(ROOT / name, checkout / name, ignore=ignore)
    for path in (ROOT / "pyproject.toml", ROOT / "README.md", ROOT / ".dockerignore"):
        shutil.copy(path, checkout)
    for path in ROOT.glob("LICENSE*"):
        shutil.copy(path, checkout)


def build(image):
    """Build it as an operator would, and the image of tools meanwhile."""
    base = base_image.choose_base()
    environment = {k: v for k, v in os.environ.items() if not k.startswith("ROWMESH_")}
    environment.update(ROWMESH_BASE=base, ROWMESH_IMAGE=image, ROWMESH_EXTRAS=",".join(EXTRAS))
    try:
        with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:
            copy_checkout(checkout := Path(folder))
            making_base = pool.submit(base_image.make_base, base)
            if base == base_image.BOOTSTRAPPED:
                base_image.download_wheels(checkout, EXTRAS)
            making_base.result()
            making_tools = pool.submit(base_image.make_tools, base)
            words = (*compose_client(), "-f", "deploy/compose.yaml", "build")
            run(*words, cwd=checkout, env=environment, timeout=800)
            making_tools.result()
    finally:
        docker("image", "prune", "--force", "--filter", "label=rowmesh.stage=build", check=False)


if __name__ == "__main__":
    if reason := what_is_missing():
        print(f"No image is built, since {reason}.")
    else:
        build(sys.argv[1])
