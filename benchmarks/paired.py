"""Compare two checkouts by runs that take turns: ``paired.py OTHER [GROUP ...]``.

Each has a process that runs this folder's benchmarks with its own package. Only one works at
a time, and they change places after every timed job, so that noise hits both alike.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from statistics import median

HERE = Path(__file__).parent
#: Jobs that time other people's code, and so are the same for both.
YARDSTICKS = ("numpy", "pyfftw", "fft", "shared")


def serve(groups, spectra, runs):
    """Run the groups, reporting each figure and then waiting for our turn."""
    import run
    import speed

    def report(label, value):
        print(json.dumps([label, value]), flush=True)
        if not sys.stdin.readline():
            sys.exit()

    def timed(name, runner, clock, warm):
        if name in YARDSTICKS and group != "solvers":
            return 1.0
        seconds = measure(name, runner, clock, warm)
        seen[name] += not warm
        report(
            f"{group}: {name} {'′' * (seen[name] - 1)}(s)" if warm else None, seconds
        )
        return seconds

    warnings.simplefilter("ignore")
    measure, speed.timed, speed.REPEATS = speed.timed, timed, runs
    report(None, 0)
    for group in groups:
        seen = defaultdict(int)
        with tempfile.TemporaryDirectory() as folder:
            for label, value in run.GROUPS[group](Path(folder), spectra):
                if "(s)" in label or "(MB)" in label or "(ms)" in label:
                    report(f"{group}: {label}", value)


def compare(other, arguments):
    """Print each figure of both checkouts, and the ratios of those that were taken in turn."""
    workers = [
        subprocess.Popen(
            [sys.executable, __file__, "--serve", *arguments],
            env=os.environ | {"PYTHONPATH": str(Path(checkout).resolve())},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for checkout in (other, HERE.parent)
    ]

    def step(worker):
        print(file=worker.stdin, flush=True)
        return worker.stdout.readline()

    figures = defaultdict(list)
    lines = [worker.stdout.readline() for worker in workers]
    while all(lines):
        (label, old), (_, new) = map(json.loads, lines)
        if label:
            figures[label].append((old, new))
        lines = [step(worker) for worker in workers]
    print(f"{'':78}{'other':>9}{'this':>9}  other over this")
    for label, pairs in figures.items():
        old, new = (median(each) for each in zip(*pairs, strict=True))
        ratios = [a / b for a, b in pairs]
        spread = f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        print(f"{label:78}{old:9.2f}{new:9.2f}  {spread}")
    return max(worker.wait() for worker in workers)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", help="the folder of another checkout")
    parser.add_argument("groups", nargs="+")
    parser.add_argument("--spectra", type=int, default=131072, help="the usual length")
    parser.add_argument("--runs", type=int, default=5, help="of each timed job")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.serve:
        serve(given.groups, given.spectra, given.runs)
    else:
        sys.exit(compare(given.other, sys.argv[1:]))
