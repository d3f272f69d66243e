"""What would limit one process on many cores, from a profile on one."""

import cProfile
import pstats
import sys
from pathlib import Path

import recordings
from numba.extending import is_jitted
from streams import inverse, reading

CORES = 32


def limits(folder, n):
    """Apply Amdahl's law to the time outside compiled loops and reads of the file.

    All of that is taken to hold the GIL, though some of numpy's work does not.
    """
    path = recordings.aro(folder / "aro.vdif", n)
    stream = inverse(path, workers=1)
    total, held = _profiled(path)
    serial = held / total
    yield "Share of a read that may hold the GIL (%)", 100 * serial
    # Opening and checking a file take the same time however long it is.
    short, fixed = _profiled(recordings.aro(folder / "short.vdif", n // 8))
    serial = (held - fixed) / (total - short)
    yield "The same, without what is done once for a file (%)", 100 * serial
    yield "Most cores that one process can then keep busy", 1 / serial
    # The file is copied from the page cache; the output is streamed, so never fetched.
    traffic = 2 * path.stat().st_size + stream.size * stream.dtype.itemsize
    yield (
        f"Memory traffic that {CORES} cores would need (GB/s)",
        CORES * traffic / total / 1e9,
    )


def _profiled(path):
    """Return the seconds of a read, and those of them that may hold the GIL."""
    run = reading(path, workers=1)
    run()
    with cProfile.Profile() as profile:
        run()
    calls = pstats.Stats(profile).stats
    total = sum(own for _, _, own, _, _ in calls.values())
    free = sum(
        own
        for (file, _, function), (_, _, own, _, _) in calls.items()
        if "readinto" in function or _compiled(file, function)
    )
    return total, total - free


def _compiled(file, function):
    """Numba shows its functions to the profiler under their own names."""
    module = sys.modules.get(f"baseband_ipfb.kernels.{Path(file).stem}")
    return is_jitted(getattr(module, function, None))
