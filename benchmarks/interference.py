"""What ``excise`` gains and costs: ``python benchmarks/interference.py [PART ...]``.

The skies are those of ``tests/interfered.py``: 32 of CHIME's channels near 600 MHz.
"""

import os
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import astropy.units as u
import numpy as np
from scipy.stats import median_abs_deviation

import baseband_ipfb as ipfb

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from interfered import PERIOD, RATE, carrier, pulsar, record, sparks, spectra, sweeping

#: Spectra in the search (2 s), in the deep spectrum (10 s), and in a carrier's burst (20 ms).
SEARCHED, DEEP, BURST = 24 * PERIOD, 10 * RATE, RATE // 50
DM = 57


def scores(values):
    """Return values as standard deviations from their median."""
    return (values - np.median(values)) / median_abs_deviation(values, scale="normal")


def search(folder, opener, channels, **options):
    """Write power for a search, and return it, its frequencies, summary and CPU time."""
    start = time.process_time()
    fine = ipfb.Rechannelize(opener(**options), flatten=True, **channels)
    written = ipfb.write(fine, folder / "power.npy", average=8, overwrite=True)
    seconds = time.process_time() - start
    power = np.load(folder / "power.npy").reshape(written.shape[0], -1)
    return power, fine.frequency.to_value(u.MHz), written, seconds


def folded(power, frequency, written):
    """Return the pulsar's height over the scatter of the other pulse phases."""
    rate = written.sample_rate.to_value(u.Hz)
    lags = np.rint(DM / 2.41e-4 * (frequency**-2 - 600.0**-2) * rate).astype(int)
    series = sum(
        np.roll(column, -lag) for column, lag in zip(power.T, lags, strict=True)
    )
    period, width = round(PERIOD * rate / RATE), round(400 * rate / RATE)
    turns = series[: len(series) // period * period].reshape(-1, period).astype(float)
    turns = sum(np.roll(turns, -n, 1) for n in range(width))
    profile = turns.mean(0)
    off = np.roll(turns, -profile.argmax(), 1)[:, 4 * width : -4 * width]
    return (profile.max() - off.mean()) / off.std() * len(turns) ** 0.5


def searching(folder):
    """A pulsar, under sparks for 0.5% of the time and a carrier for 10%; best of 3 runs."""
    starts = np.random.default_rng(1).uniform(0, SEARCHED, SEARCHED // 1600)
    trouble = (
        sparks(starts),
        carrier(11.3, 10, range(20000, SEARCHED, 10 * BURST), BURST),
    )
    skies = [[*spectra(SEARCHED, pulsar(0.1), *each)] for each in ((), trouble)]
    for bps in 4, 8, 1:
        clean, troubled = (
            record(folder / f"{n}.bin", sky, bps) for n, sky in enumerate(skies)
        )
        for channels in [{"factor": 16}, {"factor": 4, "dm": DM}][: 1 + (bps == 4)]:
            for name, opener, excise in (
                ("clean", clean, False),
                ("clean, excised", clean, True),
                ("troubled", troubled, False),
                ("troubled, excised", troubled, True),
            ):
                runs = [
                    search(folder, opener, channels, excise=excise) for _ in range(3)
                ]
                *found, seconds = min(runs, key=lambda run: run[-1])
                false = np.count_nonzero(abs(scores(found[0].sum(1))) > 7)
                yield (
                    f"{bps} bits, {channels}, {name}: S/N {folded(*found):.1f}, {false} "
                    f"samples over 7 sigma, {found[2].missing:.2%} taken, {seconds:.2f} s"
                )


def noise(folder):
    """What is done to noise alone."""
    sky = [*spectra(SEARCHED, seed=2)]
    for bps in 1, 2, 4, 8:
        opener = record(folder / "noise.bin", sky, bps)
        before = search(folder, opener, {"factor": 16})[0].sum(1, float)
        for sigma in 5, 4:
            options = {"excise": True, "excise_sigma": sigma}
            power, _, written, _ = search(folder, opener, {"factor": 16}, **options)
            after = power.sum(1, float)
            peaks = (abs(np.fft.rfft(x)[1:]) ** 2 for x in (before, after))
            old, new = (each.max() / each.mean() for each in peaks)
            yield (
                f"{bps} bits, threshold {sigma}: {written.missing:.4%} taken, power changed by "
                f"{after.mean() / before.mean() - 1:+.4%}, highest period {new:.1f} times "
                f"the mean ({old:.1f} without)"
            )


def deep(folder):
    """A mean of 10 s at factor 256, with a steady line and a carrier for 5% of the time."""
    passing = carrier(11.3, 1, range(20000, DEEP, 20 * BURST), BURST)
    sky = spectra(DEEP, carrier(12.25, 0.01), carrier(20.25, 1), passing, ninput=1)
    opener = record(folder / "deep.bin", sky)
    for excise in False, True:
        fine = ipfb.Rechannelize(opener(excise=excise), 256, flatten=True)
        ipfb.write(fine, folder / "mean.npy", average="all", overwrite=True)
        power = np.load(folder / "mean.npy").ravel()
        places = (600 - fine.frequency.to_value(u.MHz)) * 1e6 / RATE
        beside, apart = (
            (power[abs(places - line) < 0.01] / np.median(power) - 1).sum()
            for line in (12.25, 20.25)
        )
        false = scores(power)[abs(places - 11.3) < 0.01].max()
        rest = abs(places[:, None] - [11.3, 12.25, 20.25]).min(1) > 0.02
        other = np.where(rest, scores(power), 0)
        yield (
            f"excise={excise}: carrier {false:.1f} sigma, next {other.max():.1f} in channel "
            f"{places[other.argmax()]:.3f}; line beside it {beside:.3f}, apart {apart:.2f}"
        )


def spared(folder):
    """What is taken from lines and pulses as they get brighter, in one recorded channel."""

    def recorded(source, bps):
        opener = record(
            folder / "bright.bin", spectra(4 * PERIOD, source, ninput=1), bps
        )
        return opener().ih.read(), np.isnan(opener(excise=True).ih.read())

    for bps in 4, 8:
        for power in 0.1, 10, 1000:
            mask = recorded(carrier(11.3, power), bps)[1]
            yield f"{bps} bits, line of {power}: {mask[..., 11].mean():.1%} taken"
        quiet = recorded(lambda *_: None, bps)[0]
        sources = {
            "20 us, DM 0": partial(pulsar, dm=0, width=8),
            "1 ms, DM 0": partial(pulsar, dm=0),
            "1 ms, DM 3": partial(pulsar, dm=3),
            "1 ms, DM 57": pulsar,
            "one burst, DM 1000": partial(sweeping, dm=1000),
            "one burst, DM 4000": partial(sweeping, dm=4000),
        }
        for name, source in sources.items() if bps == 8 else ():
            shares = []
            for peak in (peaks := (0.03, 0.1, 0.3, 1, 10, 100)):
                values, mask = recorded(source(peak), bps)
                signal = abs(values - quiet) ** 2
                shares.append(f"{signal[mask].sum() / signal.sum():.0%}")
            yield f"{bps} bits, {name}, peaks of {peaks}: {', '.join(shares)} taken"


def lofar(folder):
    """What is taken from the real recording, if ``BASEBAND_IPFB_DATA`` names its folder."""
    if not (data := os.environ.get("BASEBAND_IPFB_DATA")):
        return
    files = sorted((Path(data) / "lofar_udp").glob("udp_*"))
    pfb = ipfb.PFB.preset("lofar", frequency=100 * u.MHz)
    opener = partial(ipfb.InversePFB, files, pfb, channels=range(12, 500))
    plain = opener().ih
    present = np.isfinite(plain.read())
    for sigma in 5, 4:
        mask = np.isnan(opener(excise=True, excise_sigma=sigma).ih.read()) & present
        yield f"threshold {sigma}: {mask.mean():.3%} of {mask.shape} taken"
        for i, k in np.argwhere(mask.mean(0) > 0.05):
            times = np.flatnonzero(mask[:, i, k])
            where = f"input {i}, {plain.frequency[k].to(u.MHz):.2f}"
            yield f"{where}: {len(times)} spectra from {times[0]} to {times[-1]}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (searching, noise, deep, spared, lofar)}
    for name in sys.argv[1:] or parts:
        print(parts[name].__doc__)
        with tempfile.TemporaryDirectory() as folder:
            for line in parts[name](Path(folder)):
                print("   ", line, flush=True)
