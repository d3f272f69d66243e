"""Kill jobs and resume them: ``python benchmarks/kills.py FOLDER``. It takes half an hour.

Each job is killed at ten random moments, and must give the bytes of an unbroken one.
"""

import argparse
import filecmp
import random
import subprocess
import sys
import time
from pathlib import Path

import recordings

from baseband_ipfb.jobs.journal import parsed

IPFB = [sys.executable, "-P", "-c", "from baseband_ipfb.cli import main; exit(main())"]
POWER = "rechannelize --factor 16 --average 16"
JOBS = {
    "fil": f"{POWER} --bps 8",
    "fits": f"{POWER} --bps 8",
    "vdif": "invert",
    "h5": POWER,
}
SCHEDULERS = {"threads": [], "processes": ["--scheduler", "processes"]}


def started(job, source, output, *flags):
    command, *options = job.split()
    line = [*IPFB, command, source, "--pfb", "chime", *options, *flags, "-o", output]
    return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)


def finished(*arguments):
    """Run a job to its end, and return its seconds and its account."""
    start, process = time.perf_counter(), started(*arguments)
    account = process.communicate()[0].partition(b": ")[2]
    if process.returncode:
        raise RuntimeError(f"{process.args} failed.")
    return time.perf_counter() - start, account


def entered(output):
    """Return the blocks that the journal has."""
    for path in output.parent.glob(f"{output.name}.*.journal.part"):
        with path.open("rb") as file:
            reports = [entry for entry, _ in parsed(file)][1:]
        return sum(entry[1] for entry in reports if isinstance(entry, list))
    return 0


def damage(path, count, rng):
    """Mark runs of frames as invalid, so that the files have losses to record."""
    with path.open("r+b") as file:
        for first in rng.sample(range(5000, 2 * count - 5000), 40):
            for frame in range(first, first + 50):
                file.seek(1056 * frame + 3)
                file.write(b"\x80")


def wait_for(process, folder, size):
    """Wait until so many bytes of a job's output take room on the disk."""
    while process.poll() is None and not any(
        512 * path.stat().st_blocks > size for path in folder.glob("*.part")
    ):
        time.sleep(0.02)


def at_random(folder, source, suffix, flags, rng):
    """Kill a job ten times: twice in its first seconds, and else anywhere in its file."""
    whole, broken = folder / f"whole.{suffix}", folder / f"broken.{suffix}"
    part = "--duration", f"{source.stat().st_size / 2112 / 390625 / 4:.3f}s"
    account, reached = finished(JOBS[suffix], source, whole, *part)[1], []
    job = JOBS[suffix], source, broken, "--resume", *part, *flags
    for n, share in enumerate(sorted(rng.uniform(0, 0.9) for _ in range(10))):
        process = started(*job)
        if n % 5:
            wait_for(process, folder, share * whole.stat().st_size)
        time.sleep(rng.uniform(0, 0.1 if n % 5 else 4))
        process.kill()
        process.communicate()
        if broken.exists():
            raise RuntimeError("The job ended too soon. Give more --spectra.")
        reached.append(entered(broken))
    same = finished(*job)[1] == account and filecmp.cmp(whole, broken, shallow=False)
    whole.unlink(), broken.unlink()
    return (
        f"same: {same}; blocks at the kills {reached}; left {[*folder.glob('*.part')]}"
    )


def late(folder, source, flags):
    """Kill a job when 80% of its file is written."""
    job, whole, broken = JOBS["fil"], folder / "whole.fil", folder / "broken.fil"
    plain = finished(job, source, whole, *flags)[0]
    kept = finished(job, source, whole, "--resume", "--overwrite", *flags)[0]
    process, size = (
        started(job, source, broken, "--resume", *flags),
        whole.stat().st_size,
    )
    wait_for(process, folder, 0.8 * size)
    process.kill()
    process.communicate()
    rest = finished(job, source, broken, "--resume", *flags)[0]
    same = filecmp.cmp(whole, broken, shallow=False)
    whole.unlink(), broken.unlink()
    return f"same: {same}; whole {plain:.1f} s, with resume {kept:.1f} s, rest {rest:.1f} s"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="an empty one, with room for 20 GB")
    parser.add_argument("--spectra", type=int, default=1 << 21, help="a minute's work")
    arguments, rng = parser.parse_args(), random.Random(0)
    folder = arguments.folder
    source = recordings.aro(folder / "aro.vdif", arguments.spectra)
    damage(source, arguments.spectra, rng)
    for name, flags in SCHEDULERS.items():
        for suffix in JOBS:
            found = at_random(folder, source, suffix, flags, rng)
            print(f"Ten kills, .{suffix}, {name}: {found}", flush=True)
    for name, flags in SCHEDULERS.items():
        print(f"Killed at 80%, {name}: {late(folder, source, flags)}", flush=True)
    source.unlink()
