"""rowmesh paper: the paper's three examples and its five result figures."""

import argparse
import sys
from pathlib import Path

from rowmesh.paper.figures import write_picture, write_table
from rowmesh.paper.results import charts
from rowmesh_peer.errors import InputError, require


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        required=True,
        metavar="DIR",
        help="the folder for each figure's PNG and CSV file; it is made if it is missing",
    )


def run(args: argparse.Namespace) -> int:
    require("matplotlib", "plot", "rowmesh paper")
    folder = _folder(args.out)
    for chart in charts():
        picture, table = folder / f"{chart.name}.png", folder / f"{chart.name}.csv"
        write_picture(chart, picture)
        write_table(chart, table)
        print(f"{chart.title}  [{picture.name}, {table.name}]", file=sys.stderr)
        for curve in chart.curves:
            when = "never zero" if curve.arrival is None else f"zero from t = {curve.arrival:.4g}"
            print(f"  {curve.label}: {when}, {curve.errors[-1]:.0e} at the end", file=sys.stderr)
    return 0


def _folder(name: str) -> Path:
    if not name:
        raise InputError("--out is empty: name a folder for the figures")
    folder = Path(name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError as error:
        raise InputError(f"--out {name} is a file: name a folder for the figures") from error
    except OSError as error:
        raise InputError(f"--out {name}: cannot make this folder: {error.strerror}") from error
    return folder
