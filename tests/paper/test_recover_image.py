"""The examples that the manual's pictures come from."""

import re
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


def test_four_sensors_find_every_echo_and_save_their_picture(tmp_path):
    script = SCRIPT.with_name("recover_spectrum.py")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout.startswith("solved"), run.stderr
    assert float(run.stdout.split()[-1]) < 0.05  # the weakest echo is 0.3
    assert imread(tmp_path / "echoes.png").std() > 0.1


def test_four_owners_operators_recover_a_photograph_better_than_the_inverse_fft(tmp_path):
    script = SCRIPT.with_name("recover_photograph.py")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout.startswith("solved"), run.stderr
    assert re.findall(r"[\d.]+%", run.stdout) == ["4.3%", "8.8%"]  # as the guide says
    assert imread(tmp_path / "photograph.png").std() > 0.1
