"""`make bench`, or `make bench ONLY="cold messages"` for some parts."""

import os
import platform
import sys

import threadpoolctl

from benchmarks import growth, messages, rivals
from benchmarks.measuring import heading
from benchmarks.systems import SEED, WrongAnswer

PARTS = {
    "hops": rivals.hops,
    "small": rivals.small,
    "large": rivals.large,
    "sparse": rivals.sparse,
    "messages": messages.messages,
    "cold": rivals.cold,
    "public": rivals.public,
    "growth": growth.growth,
}


def main() -> int:
    chosen = sys.argv[1:] or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        print(
            f"no part named {', '.join(unknown)}: choose from {', '.join(PARTS)}", file=sys.stderr
        )
        return 2
    blas = threadpoolctl.threadpool_info()[0]
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"{blas['internal_api']} {blas['version']} ({blas.get('architecture')}), seed {SEED}"
    )
    if chosen != ["growth"]:
        heading("Measure", "rowmesh", "Rival", "Its figure", "Ratio", "Target")
    try:
        for part in PARTS:
            if part in chosen:
                PARTS[part]()
    except WrongAnswer as error:
        print(f"wrong answer: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
