"""The example that the README shows."""

import subprocess
import sys
from pathlib import Path

from matplotlib.image import imread

SCRIPT = Path(__file__).parents[2] / "examples" / "recover_image.py"


def test_the_example_recovers_every_pixel_and_saves_its_picture(tmp_path):
    run = subprocess.run([sys.executable, SCRIPT], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.startswith("solved")
    assert float(run.stdout.split()[-1]) < 1e-8
    assert imread(tmp_path / "recovery.png").std() > 0.1
