"""Clocks, images, gates and beams: ``python benchmarks/arrays.py [NAME ...]``.

The simulations are those of the tests at full size. Their geometry does not come from the package.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import astropy.units as u
import campaigns
import numpy as np
import observatory
from astropy.table import Table
from builders import START
from campaigns import rms
from observatory import CAS_A, FRAME

import baseband_ipfb as ipfb

SEEDS = 20
TRACK = "--track", CAS_A.to_string("hmsdms")


def command(*arguments):
    """Run ``ipfb`` on one thread, and return its CPU seconds and its peak memory in GB."""
    # A child of this process would begin with the simulation's peak.
    measuring = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "r = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(r.ru_utime + r.ru_stime, r.ru_maxrss * 1024e-9)"
    )
    line = [Path(sys.executable).with_name("ipfb"), *arguments, "--workers", "1", "-q"]
    done = subprocess.run(
        [sys.executable, "-P", "-c", measuring, *map(str, line)],
        stdout=subprocess.PIPE,
        check=True,
    )
    return np.array(done.stdout.split(), float)


def image(rng, folder, second=0.1, seconds=10):
    array = observatory.stations(rng, 8, 1.0)
    sources = [(CAS_A, 0.3), (campaigns.SECOND, second)][: 1 + bool(second)]
    folders = observatory.observe(
        rng, folder, array, sources, campaigns.SCIENCE, seconds
    )
    both = *folders, *TRACK, "--counter-start", START.isot, "--polarization", "X,Y"
    table, path = folder / "clocks.ecsv", folder / "image.uvh5"
    yield (
        f"Finding 8 clocks in {seconds} s: CPU seconds and GB",
        command("clocks", *both, "-o", table),
    )
    errors, _ = campaigns.clock_errors(Table.read(table), array)
    yield "Worst errors in ns, ns/s and degrees", abs(errors).max(0) * [1e9, 1e9, 360]
    options = "--factor", 16, "--clocks", table, "--correct-quantization", "--inputs", 0
    yield (
        "Correlating: CPU seconds and GB",
        command("correlate", *both, *options, "-o", path),
    )
    worst, peak, fluxes = campaigns.imaged(path, array, second / 0.3, 6 * bool(second))
    yield "Worst phase of a baseline, in degrees", worst
    if not second:
        return
    yield (
        "Pixels from the second source to its peak",
        np.subtract(peak, campaigns.PLACE),
    )
    yield "Fluxes over the truth", fluxes / [0.3, second]


def lone_source(rng, folder):
    """Without a second source to pull the clocks, only noise and our own errors are left."""
    return image(rng, folder, 0, 3.5)


def satellite(rng, folder):
    errors, _ = campaigns.clock_errors(
        *campaigns.satellite_pass(rng, folder, 8, 2.5, 1.0)
    )
    yield "Offsets found from a satellite in 2.5 s, of 7", len(errors)
    yield "Worst errors in ns, ns/s and degrees", abs(errors).max(0) * [1e9, 1e9, 360]


def satellite_errors(rng, folder):
    """The third of three stations has one bit."""
    found = []
    for seed in range(SEEDS):
        (own := folder / str(seed)).mkdir()
        table, array = campaigns.satellite_pass(rng, own, 3, 0.2, 0.01)
        found.append(campaigns.clock_errors(table, array))
    errors, stated = np.swapaxes(found, 0, 1)
    yield "Satellite: rms of error over stated error, 4 bits", rms(errors / stated)[0]
    yield "Satellite: rms of error over stated error, 1 bit", rms(errors / stated)[1]
    limits = campaigns.satellite_limits(table["duration"][0])
    yield "Satellite: stated error over the limit", stated.mean(0) / limits


def gate(rng, folder):
    """CHIME/FRB's dumps last 100 ms. In the short ones, only 1.4 channels to a side overlap."""
    ids, power = range(8, 72), 0.2
    for label, seconds, overlap in ("100 ms", 0.1, 15), ("10 ms", None, 1.4):
        label, scores, shares = f"Gate in dumps of {label}", [], []
        for _ in range(SEEDS):
            fringe, delay, ideal = campaigns.gated_burst(
                rng, folder, ids, 4, power, seconds=seconds
            )
            stated = fringe.delay_error.to_value(u.s)
            scores.append((fringe.delay.to_value(u.s) - delay) / stated)
            shares.append(fringe.snr / ideal)
        yield f"{label}: S/N over ideal channels', and over none's", np.mean(shares, 0)
        yield f"{label}: the same, in the worst trial", np.min(shares, 0)
        most = campaigns.most_in_dumps(overlap)
        yield f"{label}: the most that they allow, over none's", most
        yield f"{label}: rms of the delay's error over that stated", rms(scores)
        limit = campaigns.delay_limit(ids, power)
        yield f"{label}: stated error over the limit", stated / limit

    how = {"dm": 500, "reference_frequency": (800e6 - ids[0] / FRAME) * u.Hz}
    spent = []
    for gating in False, False, True:  # The first round only warms up.
        dumps = [ipfb.InversePFB(folder / f"{n}.h5", workers=1) for n in "ab"]
        began = time.process_time()
        cut = [ipfb.Rechannelize(each, 4, **how) for each in dumps if not gating]
        for stream in cut or [ipfb.Correlate(dumps, 4, **how)]:
            ipfb.write(stream, folder / "out.h5", overwrite=True)
        spent.append(time.process_time() - began)
    yield "Gate: CPU time over that of the two cut-outs", spent[2] / spent[1]


def ionosphere(rng, folder):
    ids, power, dm, errors, stated = (
        range(8, 1016),
        0.05,
        5 * campaigns.TEC_UNIT,
        [],
        [],
    )
    for _ in range(SEEDS):
        fringe, delay, _ = campaigns.gated_burst(rng, folder, ids, 4, power, dm, 5)
        errors.append([fringe.delay.to_value(u.s) - delay, fringe.dm - dm])
        stated.append([fringe.delay_error.to_value(u.s), fringe.dm_error])
    units = np.array([1e-9, campaigns.TEC_UNIT])
    yield "Ionosphere: rms errors in ns and TEC units", rms(errors) / units
    yield "Ionosphere: rms of error over stated error", rms(np.divide(errors, stated))
    limits = campaigns.dispersed_limits(ids, power)
    yield "Ionosphere: stated error over the limit", np.mean(stated, 0) / limits


def beam(rng, folder):
    import your

    power = 0.05
    dump, stands = campaigns.lwa_array(rng, folder, 32, 16384, power)
    line = "rechannelize", dump, "--factor", 4, "--beam", *TRACK, "--antennas", stands
    line += "--telescope", "LWA1"
    command(*line, "-o", folder / "beam.fil")
    command(*line, "-o", folder / "beam.dada")
    file = your.Your(str(folder / "beam.fil"))
    detected = file.get_data(0, file.your_header.nspectra)
    yield (
        "Beam of 32: S/N over the ideal, in .fil",
        campaigns.contrast(detected) / (16 * power),
    )
    voltages = ipfb.open_spectra(folder / "beam.dada").read()[:, 0]
    yield (
        "Beam of 32: the same in DADA",
        campaigns.contrast(abs(voltages) ** 2) / (32 * power),
    )


def large_beam(rng, folder):
    for count in 4096, 12288:
        (own := folder / str(count)).mkdir()
        dump, stands = campaigns.lwa_array(rng, own, 352, count, 0.01)
        line = (
            "rechannelize",
            dump,
            "--factor",
            4,
            "--beam",
            *TRACK,
            "--antennas",
            stands,
        )
        spent = command(*line, "--telescope", "LWA1", "-o", own / "beam.fil")
        yield f"Beam of 352, {count} spectra: CPU seconds and GB", spent


if __name__ == "__main__":
    warnings.simplefilter("ignore", ipfb.MissingDataWarning)
    os.environ["OMP_NUM_THREADS"] = "1"
    for group in (
        image,
        lone_source,
        satellite,
        satellite_errors,
        gate,
        ionosphere,
        beam,
        large_beam,
    ):
        if group.__name__ in (sys.argv[1:] or [group.__name__]):
            with tempfile.TemporaryDirectory() as name:
                for label, values in group(np.random.default_rng(0), Path(name)):
                    print(f"{label}: {np.round(values, 3).tolist()}", flush=True)
