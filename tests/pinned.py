"""Small jobs, one for each engine and correction, whose results a release has fixed.

They use only the public interface, so that any release can run them. ``results.npz`` in
``data/release3`` holds their input and, for each job, what `thinned` keeps of its arrays.

That file is never rewritten. Where a result has since been corrected, the new arrays are in
``data/corrected``, and the commit that put them there says why. To store those of some jobs::

    python tests/pinned.py "factor 4, parts lost" ...
"""

import sys
import tempfile
import warnings
from pathlib import Path

import astropy.units as u
import baseband
import h5py
import numpy as np
from builders import START
from recorders import chime_frb

import baseband_ipfb as ipfb

DATA = Path(__file__).parent / "data"
BANK = ipfb.PFB(32, frequency=600 * u.MHz, sideband=-1)
FIXED, PART = {"phi": 0.1}, {"band": (588, 596) * u.MHz}
SWEEP = {"dm": 0.3, "reference_frequency": 600 * u.MHz}
#: Values that are kept of each array.
KEPT = 400


def drifting(time):
    return 0.31 * u.us + 2e-7 * (time - START).to(u.s)


#: The options of the inverse, and of the new channels.
CHANNELS = {
    "factor 4": ({}, {"factor": 4, "flatten": True}),
    "factor 4 of a part": (PART, {"factor": 4}),
    "factor 100": ({}, {"factor": 100}),
    "factor 256": ({}, {"factor": 256, "flatten": True}),
    "7 channels": ({}, {"nchan": 7}),
    "dm": ({}, {"nchan": 12, "dm": 1}),
    "sweep": ({}, {"factor": 2, **SWEEP}),
    "rm": ({}, {"factor": 2, "rm": 300}),
    "delay": ({}, {"factor": 8, "delay": drifting, "grid": START + 1.7 * u.us}),
    "fixed, factor 4": (FIXED, {"factor": 4}),
    "fixed, dm": (FIXED, {"nchan": 12, "dm": 1}),
    "fixed, sweep": (FIXED, {"factor": 2, **SWEEP}),
    "fixed, delay": (FIXED | PART, {"factor": 8, "delay": drifting}),
}


def inverse(counts, gaps, **options):
    """Open 16 channels of two feeds that have lost nothing, whole spectra, or parts too."""
    spectra = counts.astype("f4").view("c8")
    if gaps != "none":
        spectra[1000:1003] = spectra[2000:2300] = spectra[3000:3040, 1] = np.nan
    if gaps == "parts":
        spectra[1500:1560, :, 4:8] = spectra[:, 0, 11] = np.nan
    timing = {"sample_rate": 1 * u.MHz, "start_time": START}
    return ipfb.InversePFB(
        spectra, BANK, polarization=["X", "Y"], verify=False, **timing, **options
    )


def described(stream):
    """Return a stream's samples, their errors and their places in time and frequency."""
    return {
        "excess": stream.excess_error(),
        "samples": stream.read(),
        "start": (stream.start_time - START).to_value(u.us),
        "sky": stream.frequency.to_value(u.MHz),
    }


def power(stream, folder, **options):
    written = ipfb.write(stream, folder / "a.h5", overwrite=True, **options)
    with h5py.File(folder / "a.h5") as file:
        arrays = {"power": file["payload"][:], "weight": file["weight"][:]}
    return arrays | {"missing": written.missing}


def channels(name, gaps):
    def job(counts, folder):
        opening, options = CHANNELS[name]
        fine = ipfb.Rechannelize(inverse(counts, gaps, **opening), **options)
        model = {"response": fine.response, "noise": fine.noise}
        means = power(fine, folder, average=3, products="IQUV")
        return described(fine) | model | means

    return job


def timestream(counts, folder):
    return described(inverse(counts, "parts"))


def forward(counts, folder):
    spectra = ipfb.ForwardPFB(inverse(counts, "parts"), ipfb.PFB(48))
    return described(spectra) | power(spectra, folder, average=5)


def one_long_mean(counts, folder):
    fine = ipfb.Rechannelize(inverse(counts, "parts"), 2)
    return power(fine, folder, average="all")


def rescaled(counts, folder):
    fine = ipfb.Rechannelize(inverse(counts, "parts"), nchan=7)
    ipfb.write(fine, folder / "a.fil", average=4, rescale=1 * u.ms, overwrite=True)
    data = (folder / "a.fil").read_bytes().partition(b"HEADER_END")[2]
    return {"power": np.frombuffer(data, "<f4")}


def dump(counts, folder):
    """A CHIME/FRB beam, each of whose channels begins when the sweep reaches it."""
    ids = np.arange(200, 216)
    late = 5 / 2.41e-4 * (800 - 0.390625 * ids) ** -2.0 / 2.56e-6
    spectra = counts[:1024].astype("f4").view("c8")
    path = chime_frb.beamformed(
        folder / "dump.h5", spectra, ids, np.round(late - late[0]).astype(int)
    )
    fine = ipfb.Rechannelize(
        ipfb.InversePFB(path, verify=False), 2, dm=5, reference_frequency=800 * u.MHz
    )
    return {"samples": fine.read()} | power(fine, folder, average=8)


def vdif_bands(counts, folder):
    bands = [(591, 595) * u.MHz, (595, 599) * u.MHz]
    options = {"bands": bands, "bps": 8, "delay": drifting, "samples_per_frame": 400}
    written = ipfb.write(
        inverse(counts, "parts"), folder / "a.vdif", overwrite=True, **options
    )
    with baseband.open(folder / "a.vdif", sample_rate=8 * u.MHz, fill_value=9) as fh:
        return {"counts": fh.read(), "missing": written.missing}


def visibilities(factor, gaps):
    def job(counts, folder):
        stations = [inverse(counts, gaps), inverse(counts[:, ::-1].copy(), "none")]
        stream = ipfb.Correlate(stations, factor, average=4, delay=[None, drifting])
        return {"weight": stream.weights()} | described(stream)

    return job


JOBS = {
    **{
        f"{name}, {gaps} lost": channels(name, gaps)
        for name in CHANNELS
        for gaps in ("spectra", "parts")
    },
    **{
        f"visibilities at factor {factor}, {gaps} lost": visibilities(factor, gaps)
        for factor in (8, 128)
        for gaps in ("spectra", "parts")
    },
    **{
        job.__name__: job
        for job in (timestream, forward, one_long_mean, rescaled, dump, vdif_bands)
    },
}


def thinned(array):
    """Return an array's shape and `KEPT` of its values, from all over it."""
    values = np.ravel(array)
    places = np.arange(min(KEPT, len(values))) * 1_000_003 % len(values)
    return np.array(np.shape(array), int), values[places]


def results(name, counts, folder):
    """Run a job, and return its thinned arrays and their shapes by name."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        arrays = JOBS[name](counts, Path(folder))
    found = {}
    for key, array in arrays.items():
        found[f"{key} shape"], found[key] = thinned(array)
    return found


def expected(name, corrected=True):
    """Return the jobs' input, and what a job's arrays should be."""
    with np.load(DATA / "release3" / "results.npz") as stored:
        own = [key for key in stored if key.startswith(f"{name}: ")]
        arrays = {key.removeprefix(f"{name}: "): stored[key] for key in own}
        counts = stored["counts"]
    if corrected and (path := corrections_path(name)).exists():
        with np.load(path) as stored:
            arrays |= stored
    return counts, arrays


def corrections_path(name):
    return DATA / "corrected" / f"{name.replace(',', '').replace(' ', '_')}.npz"


def rounding(key, array):
    """Return how much another processor may change a value, in single precision."""
    # That can move a value that is written in 8 bits by one step.
    return 1 / 35 if key == "counts" else 1e-4 * abs(array).max(initial=0)


def store_corrections(name):
    """Keep the arrays of a job that differ from the release's, and say by how much."""
    counts, released = expected(name, corrected=False)
    with tempfile.TemporaryDirectory() as folder:
        found = results(name, counts, folder)
    changed = {}
    for key, new in found.items():
        old = released[key]
        if differing := np.count_nonzero(abs(new - old) > rounding(key, old)):
            most = abs(new - old).max() / abs(old).max()
            print(
                f"{name}: {key}: {differing} values, by up to {most:.2g} of the largest"
            )
            changed[key] = new
    corrections_path(name).unlink(missing_ok=True)
    if changed:
        np.savez_compressed(corrections_path(name), **changed)


if __name__ == "__main__":
    for job in sys.argv[1:]:
        store_corrections(job)
