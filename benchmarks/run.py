"""Run the benchmarks: ``python benchmarks/run.py [GROUP ...]``."""

import argparse
import compileall
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from statistics import median

import accuracy
import bursts
import channels
import common_jobs
import cores
import interferometry
import losses
import processes
import speed

import baseband_ipfb

# As pip does. Where Python may not keep bytecode, each new process would compile the source.
compileall.compile_dir(Path(baseband_ipfb.__file__).parent, quiet=2)

GROUPS = {
    group.__name__: group
    for group in (
        *(speed.headline, speed.inputs, speed.banks, speed.solvers),
        *(channels.rechannelizing, channels.narrow_lines, losses.losses),
        *(common_jobs.filterbanks, common_jobs.commands, common_jobs.cut_out),
        bursts.bursts,
        interferometry.correlating,
        *(cores.limits, processes.start_up, processes.memory, processes.largest),
        processes.estimates,
        *(accuracy.skies, accuracy.lines, accuracy.real),
    )
}
OVER_PEER = ": speed over the peer's"


def draw(figures, name):
    """Save the speed of each job against the peer."""
    from matplotlib.figure import Figure

    jobs = {"baseband-tasks, inverting only": [1]}
    jobs |= {k.removesuffix(OVER_PEER): v for k, v in figures.items() if OVER_PEER in k}
    middle = [median(values) for values in jobs.values()]
    ranges = [
        (m - min(v), max(v) - m) for m, v in zip(middle, jobs.values(), strict=True)
    ]
    figure = Figure(figsize=(8, 2.6), layout="constrained")
    ax = figure.subplots()
    colours = ["0.5"] + ["C0"] * (len(jobs) - 1)
    bars = ax.barh(
        list(jobs), middle, xerr=list(zip(*ranges, strict=True)), color=colours
    )
    ax.bar_label(bars, fmt="{:.0f}×", padding=4)
    ax.set(
        xlabel="Speed on two cores, over baseband-tasks'", xlim=(0, 1.25 * max(middle))
    )
    ax.invert_yaxis()
    figure.savefig(name, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}")
    parser.add_argument("--spectra", type=int, default=131072, help="the usual length")
    parser.add_argument("--runs", type=int, default=1, help="to take the median of")
    parser.add_argument(
        "--plot", metavar="FOLDER", type=Path, help="save the manual's figures there"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.groups or GROUPS:
        figures = defaultdict(list)
        for _ in range(arguments.runs):
            with tempfile.TemporaryDirectory() as folder:
                for label, value in GROUPS[name](Path(folder), arguments.spectra):
                    figures[label].append(value)
        for label, values in figures.items():
            spread = f"{min(values):.2f} to {max(values):.2f}"
            print(f"{label:78}{median(values):9.2f}  {spread}", flush=True)
        if arguments.plot and name == "headline":
            draw(figures, arguments.plot / "speed.png")
        if arguments.plot and name == "bursts":
            bursts.draw(arguments.plot / "burst.png")
        if arguments.plot and name == "real" and figures:
            accuracy.draw(arguments.plot / "lofar.png")
