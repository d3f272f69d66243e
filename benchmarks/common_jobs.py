"""The jobs that users run most, whole, at their real sizes and with default options."""

from functools import partial

import bursts
import recordings
from speed import peer, race, writing
from streams import drain, inverse, reading

import baseband_ipfb as ipfb

#: Spectra after which the noise repeats, which is longer than any transform of these jobs.
PERIOD = 16384
FILTERBANKS = {
    ".fil, nchan=1024, dm=57": {"nchan": 1024, "dm": 57},
    ".fil, factor 128": {"factor": 128},
    ".fil, nchan=256": {"nchan": 256},
    ".fil, factor 1024": {"factor": 1024},
    ".fil, factor 16": {"factor": 16},
}
COMMANDS = {
    "factor 16": ["--factor", 16],
    "1024 channels at a DM of 57": ["--nchan", 1024, "--dm", 57],
    "factor 1024": ["--factor", 1024],
}


def filterbanks(folder, n):
    """CHIME's 4 bits and 4 taps, from Python, against baseband-tasks only inverting."""
    path = recordings.aro(folder / "aro.vdif", n // 2, period=min(n // 2, PERIOD))
    part = 8 * (512 - 67)
    peers = {m: partial(drain, peer(path, m), 2048 * part) for m in ("numpy", "pyfftw")}

    def channels(options):
        return ipfb.Rechannelize(inverse(path), **options)

    jobs = {"Reading": reading(path)} | {
        name: writing(folder / "a.fil", partial(channels, options))
        for name, options in FILTERBANKS.items()
    }
    t = race(2, **jobs, **peers)
    theirs = min(t[maker] for maker in peers) / part * (n // 2)
    for name in jobs:
        yield f"{name}: speed over the peer's", theirs / t[name]


def commands(folder, n):
    """MeerKAT's 8 bits and 16 taps, by the command in a new process, to an 8-bit file."""
    path = recordings.meerkat(folder / "a.dada", n, min(n, PERIOD))
    job = ["rechannelize", path, "--pfb", "meerkat-1k", "--frequency", "544MHz"]
    job += ["--average", 16, "--bps", 8, "-o", folder / "a.fil"]
    t = race(1, **{k: partial(bursts.run, *job, *v) for k, v in COMMANDS.items()})
    for name, seconds in t.items():
        yield f"The command on {path.stat().st_size / 1e6:.0f} MB, {name} (s)", seconds


def cut_out(folder, n):
    """A burst from a dump of CHIME's whole band, by the command in a new process."""
    bursts.dump(path := folder / "dump.h5")
    job = bursts.stokes_job(path, folder / "burst.h5")
    t = race(1, cut=partial(bursts.run, *job, *bursts.CUT))
    yield "5 ms cut from a dump of 640 MB (s)", t["cut"]
