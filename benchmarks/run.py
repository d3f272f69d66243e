"""Run the benchmarks: ``python benchmarks/run.py [GROUP ...]``."""

import argparse
import tempfile
import warnings
from pathlib import Path

import processes
import speed

GROUPS = {
    group.__name__: group
    for group in (
        *(speed.headline, speed.banks, speed.part_band, speed.solvers, speed.export),
        *(speed.libraries, processes.start_up, processes.scaling),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}")
    parser.add_argument("--spectra", type=int, default=32768, help="the usual length")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "COPY_IF_NEEDED")
    for name in arguments.groups or GROUPS:
        with tempfile.TemporaryDirectory() as folder:
            for label, value, aim in GROUPS[name](Path(folder), arguments.spectra):
                print(f"{label:62}{value:9.2f}  {aim}", flush=True)
