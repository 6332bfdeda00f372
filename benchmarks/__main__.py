"""`make bench`, or `make bench ONLY="cold messages"` for some parts."""

import os
import platform
import sys

import threadpoolctl

from benchmarks import (
    grids,
    growth,
    iteration,
    messages,
    on_dask,
    owners,
    pictures,
    regression,
    rivals,
    robust,
    signals,
    textbook,
    wide_area,
)
from benchmarks.measuring import timed
from benchmarks.systems import SEED, WrongAnswer

PARTS = {
    "example": rivals.example,
    "small": rivals.small,
    "public": rivals.public,
    "lasso": rivals.lasso,
    "signals": signals.signals,
    "pictures": pictures.pictures,
    "sparse": rivals.sparse,
    "large": rivals.large,
    "grids": grids.grids,
    "scale": grids.scale,
    "robust": robust.robust,
    "new-b": owners.new_b,
    "keep-local": owners.keep_local,
    "textbook": textbook.textbook,
    "hops": rivals.hops,
    "messages": messages.messages,
    "paper": iteration.paper,
    "rounds": iteration.rounds,
    "cold": rivals.cold,
    "fit": regression.fit,
    "logistic": regression.logistic,
    "levels": regression.levels,
    "csv": regression.csv,
    "dask": on_dask.on_dask,
    "growth": growth.growth,
    "wide-area": wide_area.wide_area,
}


def main() -> int:
    chosen = sys.argv[1:] or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        print(
            f"no part named {', '.join(unknown)}: choose from {', '.join(PARTS)}", file=sys.stderr
        )
        return 2
    blas = sorted(
        f"{each['internal_api']} {each['version']} ({each.get('architecture')})"
        for each in threadpoolctl.threadpool_info()
    )
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"{', '.join(blas)}, seed {SEED}"
    )
    took = {}
    try:
        for part in PARTS:
            if part in chosen:
                took[part] = timed(PARTS[part], 1)
    except WrongAnswer as error:
        print(f"wrong answer: {error}", file=sys.stderr)
        return 1
    print("\nSeconds for each part:", ", ".join(f"{part} {s:.0f}" for part, s in took.items()))
    return 0


if __name__ == "__main__":
    sys.exit(main())
