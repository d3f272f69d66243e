"""A part of a job, in time, band or inputs, equals that part of the whole, on a troubled sky.

Each seed draws a recording, a job and a cut. To run more draws than the tests do, and see the
worst::

    python tests/test_parts.py 300
"""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
import pytest
from builders import START, seconds
from plain_skies import bank
from scipy.ndimage import uniform_filter1d

import baseband_ipfb as ipfb

NFFT, NCHAN, COUNT = 128, 64, 10240
PFB = ipfb.PFB(NFFT, frequency=500 * u.MHz)
#: For each depth, the usual rms in counts and the largest count.
BITS = {4: (2.4, 7), 8: (24, 127)}
JOBS = [
    {"factor": 4},
    {"factor": 16},
    {"factor": 80},
    {"factor": 256},
    {"factor": 2, "dm": 1},
    {"factor": 8, "average": 4},
    {"nchan": 16},
]
#: Spectra that all the jobs' times repeat after, so that a file cut there has their grid.
GRID = 1280
#: How far a part's own ends reach: in spectra, in channels, and in channels at the old edges,
#: where the bank nearly loses a mode and an end is forgotten only after 1.6/φ.
END_SPECTRA, END_CHANNELS, EDGE_CHANNELS = 600, 3, {4: 16, 8: NCHAN}
#: Two results that differ by a hundredth of the quantizer's noise differ by 1% in the worst of
#: many means of 16 values. So a mean of very fine channels takes in their neighbours.
LEAST_VALUES = 256
MOST_POWER, MOST_DEGREES = 0.01, 1


class Night(NamedTuple):
    """Two inputs: their true samples, and what was recorded, with NaN for what was lost."""

    x: np.ndarray
    counts: np.ndarray
    bits: int
    #: The recorded channels in which interference clips.
    spoilt: np.ndarray


def night(rng):
    """Draw a sky with steps of level, lines, interference that clips, and loss."""
    bits = int(rng.choice(list(BITS)))
    size = (COUNT + 3) * NFFT
    common, *own = rng.standard_normal((3, size), np.float32)
    x = np.stack([common + own[0], np.roll(common, 40) + own[1]]) * np.float32(0.5**0.5)
    t = np.arange(size) / NFFT
    for _ in range(rng.integers(3)):  # Up to three times a channel's noise.
        height = 2 * np.sqrt(3 * rng.random() / NFFT)
        x += (height * np.cos(2 * np.pi * rng.uniform(1, NCHAN - 1) * t)).astype("f4")
    spoilt = np.zeros(NCHAN, bool)
    if rng.random() < 0.6:  # Broad, 10 to 20 dB up, for part of the time.
        low, width = rng.integers(2, NCHAN - 8), rng.integers(1, 6)
        on, off = NFFT * 256 * np.sort(rng.choice(COUNT // 256 + 1, 2, replace=False))
        if short := np.random.default_rng(on).integers(3) * 150:  # Or only a burst.
            off = min(on + NFFT * short, off)
        spectrum = np.fft.rfft(rng.standard_normal(off - on))
        place = np.arange(len(spectrum)) * NFFT / (off - on)
        spectrum *= (low <= place) & (place < low + width)
        x[:, on:off] += rng.uniform(3, 10) * np.fft.irfft(spectrum)
        spoilt[low - 1 : low + width + 2] = True
    for _ in range(rng.integers(3)):  # The gain is from 9 dB too low to 3 dB too high.
        x[:, rng.integers(size) :] *= 10 ** (rng.uniform(-4.5, 1.5) / 20)
    rms, limit = BITS[bits]
    x *= rms / np.sqrt((PFB.window**2).sum() / 2)
    spectra = np.stack([bank(each, NFFT)[:, :NCHAN] for each in x], axis=1)
    counts = np.rint(spectra.view("f4")).clip(-limit, limit).view("c8")
    for _ in range(rng.integers(4)):
        first = rng.integers(COUNT)
        counts[first : first + rng.integers(64, 400), rng.integers(2)] = np.nan
    return Night(x, counts, bits, spoilt)


def opened(folder, sky, where, **options):
    """Write the spectra at an index to a file of their own, with zeros for loss, and open it."""
    times, inputs, channels = where
    parts = np.nan_to_num(sky.counts[where].copy().view("f4")).astype("i1")
    shape = (*parts.shape[1:2], parts.shape[2] // 2)
    if sky.bits == 4:
        parts = parts[..., ::2] << 4 | parts[..., 1::2] & 15
    path = Path(folder, f"{times.start} {inputs.start} {channels.start}.bin")
    parts.tofile(path)
    return ipfb.InversePFB(
        path,
        PFB,
        raw_format="binary",
        raw_dtype=f"int{sky.bits}",
        raw_shape=shape,
        sample_rate=1 * u.MHz,
        start_time=START + (times.start or 0) * u.us,
        channels=np.arange(NCHAN)[channels],
        squeeze=False,
        verify=False,
        workers=1,
        **options,
    )


def result(fh, job):
    """Return a job's samples, their times in recorded spectra, and their places in channels."""
    stream = (ipfb.Correlate if "average" in job else ipfb.Rechannelize)(fh, **job)
    step = 1 / stream.sample_rate.to_value(u.MHz)
    times = 1e6 * seconds(stream.start_time) + step * np.arange(stream.shape[0])
    return (
        stream.read(),
        times.round(3),
        (stream.frequency.to_value(u.MHz) - 500).round(6),
    )


class Outcome(NamedTuple):
    """The worst channel of a draw."""

    #: The part against the whole: the relative difference in power, and in phase.
    power: float
    degrees: float
    #: The whole against the true sky, where nothing clips: the same for their covariance.
    true_gain: float
    true_degrees: float
    draw: str


def draw(seed, folder):
    """Run a whole job and a part of it, and compare them."""
    rng = np.random.default_rng(seed)
    sky = night(rng)
    cut = ("time", "band", "inputs")[seed % 3]
    as_file = (
        seed // 3 % 2 == 0 or cut == "time"
    )  # test_pieces.py has times as options.
    jobs = [j for j in JOBS if {"band": "nchan", "inputs": "average"}.get(cut) not in j]
    job = jobs[rng.integers(len(jobs))]
    settings = {"phi": 0.4 / 2 ** (sky.bits - 2)} if rng.random() < 0.15 else {}
    where, option = [slice(None)] * 3, {}
    if cut == "time":
        first = GRID * rng.integers(4)
        where[0] = slice(first, first + GRID * rng.integers(4, 6))
    elif cut == "inputs":
        n = rng.integers(2)
        where[1], option = slice(n, n + 1), {"subset": slice(n, n + 1)}
    else:
        low = rng.integers(1, 20)
        where[2] = slice(low, low + rng.integers(40 if as_file else 3, 44))
        option = {"band": (499.6 + np.array([low, where[2].stop - 0.2])) * u.MHz}

    everything = (slice(None),) * 3
    whole, times, places = result(opened(folder, sky, everything, **settings), job)
    if as_file:
        fh = opened(tempfile.mkdtemp(dir=folder), sky, tuple(where), **settings)
    else:
        fh = opened(folder, sky, everything, **settings, **option)
    part, own_times, own_places = result(fh, job)

    rows = np.ones(len(own_times), bool)
    if cut == "time":
        rows = (
            np.minimum(own_times - own_times[0], own_times[-1] - own_times)
            > END_SPECTRA
        )
    columns = np.ones(len(own_places), bool)
    if cut == "band" and as_file:
        depth = np.minimum(own_places - own_places[0], own_places[-1] - own_places)
        at_edge = abs(own_places % 1 - 0.5) < 0.15 + 1 / job["factor"]
        columns = depth > np.where(at_edge, EDGE_CHANNELS[sky.bits], END_CHANNELS)
    # A band that leaves out the lowest channels has less smearing, and so is longer.
    rows &= (times[0] <= own_times) & (own_times <= times[-1])
    assert np.isin(own_times[rows], times).all()
    assert np.isin(own_places, places).all()
    part = part[rows][..., columns].astype("c16")
    same = whole[np.isin(times, own_times[rows])][:, where[1]]
    same = same[..., np.isin(places, own_places[columns])]
    if "average" in job:
        ratio = part.sum(0) / same.sum(0)
        power, phase = abs(ratio), np.angle(ratio)
    else:
        power = mean_power(part) / mean_power(same)
        phase = np.angle((part * same.conj()).sum(0))
    gain = np.ones(1)
    if list(job) == ["factor"]:
        gain = true_gain(sky, whole, times, places, job["factor"])
    how = f"{cut} as {'a file' if as_file else 'an option'}"
    return Outcome(
        abs(power - 1).max(initial=0),
        np.degrees(abs(phase).max(initial=0)),
        abs(abs(gain) - 1).max(),
        abs(np.angle(gain, deg=True)).max(),
        f"seed {seed}: {sky.bits} bits, {job | settings}, {how}",
    )


def mean_power(samples):
    """Return each channel's mean power, with as many neighbours as make `LEAST_VALUES`."""
    width = -(-LEAST_VALUES // len(samples))
    return uniform_filter1d((abs(samples) ** 2).mean(0), width)


def true_gain(sky, samples, times, places, factor):
    """Return the factor on the true sky in each recorded channel that does not clip."""
    truth = np.stack([bank(x[3 * NFFT // 2 :], NFFT * factor) for x in sky.x], axis=1)
    truth = truth[: len(samples), :, : len(places)]
    lost = np.isnan(sky.counts[..., 0]).cumsum(0)
    ends = (times.astype(int) + factor * np.array([[-2], [3]])).clip(0, COUNT - 1)
    complete = (lost[ends[0]] == lost[ends[1]])[..., None]
    cross, power = (
        (complete * each * truth.conj()).sum((0, 1)).reshape(NCHAN, -1).sum(1)
        for each in (samples, truth)
    )
    clean = ~(sky.spoilt | np.roll(sky.spoilt, -1))
    return (cross / power)[1:-1][clean[1:-1]]


#: Cuts in time with a short burst that clips. In the first it is too brief to show as a step in
#: the whole, in the second it nearly cancels a visibility, and in the third a line hides its end.
BURST_SEEDS = 102, 123, 294


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [*range(12), *BURST_SEEDS])
def test_a_part_equals_the_whole(seed, tmp_path):
    found = draw(seed, tmp_path)
    assert found.power < MOST_POWER, found.draw
    assert found.degrees < MOST_DEGREES, found.draw
    # A line on an old edge has a response of 0.8 in power, and can rule its channel.
    assert found.true_gain < 1 - 0.8**0.5, found.draw
    assert found.true_degrees < MOST_DEGREES, found.draw


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    outcomes = []
    for seed in range(*map(int, sys.argv[1:])):
        with tempfile.TemporaryDirectory() as folder:
            outcomes.append(found := draw(seed, folder))
        if found.power >= MOST_POWER or found.degrees >= MOST_DEGREES:
            print(
                f"{found.power:.2%} and {found.degrees:.2f}° in {found.draw}",
                flush=True,
            )
    for field in Outcome._fields[:-1]:
        worst = max(outcomes, key=lambda each: getattr(each, field))
        print(f"Worst {field}: {getattr(worst, field):.3g}, in {worst.draw}")
