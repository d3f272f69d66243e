"""Search an empty sky for false periods and pulses: ``python benchmarks/empty_sky.py SECONDS``.

Two skies in 32 CHIME channels have a drifting gain, passing interference and lost packets, and
the second also steps in level. Our search files are compared with the *ideal*: the same sky,
neither quantized nor lost, cut directly into the same channels. The banks here are plain numpy.
The FFA is run if ``riptide-ffa`` is installed.
"""

import argparse
import tempfile
import warnings
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
import scipy.fft
from astropy.time import Time
from scipy.ndimage import uniform_filter1d
from scipy.stats import median_abs_deviation

import baseband_ipfb as ipfb

try:
    import riptide
except ImportError:
    riptide = None

START = Time("2024-03-01T12:00:00", precision=9)
#: Spectra per second. Times are in spectra, and frequencies in channels from the first.
RATE = 390625
#: The sky is complex and 40 channels wide, of which 32 are recorded, from 600 MHz down.
NFFT, NCHAN, FIRST_BIN, NTAP = 40, 32, 512, 4
#: The rms of a recorded part at the usual level, and the spectra in a packet.
RMS, PACKET = 2.83, 625
#: Each job's options and average, and its ideal bank's length and first centre.
JOBS = [({"factor": 16}, 8, 640, -1 / 2), ({"nchan": 28}, 22, 35, 1 / 14)]
DMS = 0, 10, 30, 100, 300
#: The widest boxcar and the longest stretch that has one level, in seconds.
WIDEST, LONGEST = 0.025, 0.5
#: The height in σ at which a pulse is listed, if the ideal's is lower by the margin.
THRESHOLD, MARGIN = 6, 1
#: The default inverse measures its levels in intervals of so many spectra.
INTERVAL = 64


class Interference(NamedTuple):
    """A carrier at ``place``, or else broadband noise; ``power`` is over a channel's noise."""

    start: int
    stop: int
    power: float
    place: float | None


class Sky:
    """White noise, and the times of all that happens to it."""

    def __init__(self, seconds, stepping, seed):
        self.rng = rng = np.random.default_rng([seed, stepping])
        self.count = round(seconds * RATE)
        self.interference = []
        for n, start in enumerate(self.times(1)):
            length = round(RATE * 10 ** rng.uniform(-2, 0 if n % 3 else -1))
            place = rng.uniform(0, NCHAN - 1) if n % 3 else None
            power = (20, 5, 1, 20)[n % 4]
            self.interference.append(Interference(start, start + length, power, place))
        self.steps = self.times(0.5) if stepping else np.zeros(0, int)
        self.lost = np.zeros(self.count, bool)
        for start in self.times(4) // PACKET * PACKET:
            self.lost[start : start + PACKET * rng.geometric(0.25)] = True

    def times(self, per_second):
        """Draw instants at random."""
        size = int(np.ceil(per_second * self.count / RATE))
        return np.sort(self.rng.integers(self.count, size=size))

    def edges(self):
        """Return the times at which the level changes suddenly, each with its cause."""
        found = {t: f"step {('down', 'up')[n % 2]}" for n, t in enumerate(self.steps)}
        for start, stop, power, place in self.interference:
            kind = "broadband noise" if place is None else f"a carrier at {place:.2f}"
            found[start] = f"start of {kind} ({power}x)"
            found[stop] = f"end of {kind} ({power}x)"
        return {t: cause for t, cause in found.items() if t < self.count}

    def gap_at(self, t):
        """Return the limits of the gap that holds an instant; both are ``t`` if none does."""
        if not self.lost[t]:
            return t, t
        return t + 1 - self.lost[t::-1].argmin(), t + self.lost[t:].argmin()

    def noise(self, count):
        """Return complex noise of unit power, ``(count, NFFT)``."""
        parts = self.rng.standard_normal((count, 2 * NFFT), np.float32)
        return (parts * np.float32(0.5**0.5)).view("c8")

    def voltages(self, size=8192):
        """Yield the timestream in pieces."""
        taps = window(NFFT)
        for first in range(0, self.count, size):
            t = np.arange(first, min(first + size, self.count))
            x = self.noise(len(t))
            for start, stop, power, place in self.interference:
                on = (start <= t) & (t < stop)
                if place is None:
                    x[on] += power**0.5 * self.noise(on.sum())
                else:
                    across = np.exp(2j * np.pi * place * np.arange(NFFT) / NFFT)
                    along = np.exp(2j * np.pi * place * t[on])
                    x[on] += np.outer(along * power**0.5 / taps.sum(), across)
            gain = 1 + 0.15 * np.sin(2 * np.pi * t / (13 * RATE))
            gain *= 10 ** (-0.6 * (np.searchsorted(self.steps, t, "right") % 2))
            yield (x * gain.astype("f4")[:, None]).ravel()


def window(nfft):
    """Return CHIME's window, scaled to keep the power of noise."""
    size = NTAP * nfft
    taps = np.sinc(np.arange(size) / nfft - NTAP / 2) * np.hamming(size)
    return taps / np.linalg.norm(taps)


class Bank:
    """A filter bank that is fed in pieces, and gives its spectra in whole groups."""

    def __init__(self, nfft, centre=0.0, group=1, skip=0):
        shift = np.exp(-2j * np.pi * centre / NFFT * np.arange(NTAP * nfft))
        self.taps = (window(nfft) * shift).astype("c8").reshape(NTAP, nfft)
        self.group = group
        self.skip = skip
        self.left = np.zeros(0, "c8")

    def __call__(self, x):
        """Return ``(n, group, channel)``, for the channels in the recorded band."""
        nfft = self.taps.shape[1]
        x = np.concatenate([self.left, x[self.skip :]])
        count = max(len(x) // nfft - NTAP + 1, 0) // self.group * self.group
        self.left = x[count * nfft :]
        self.skip = 0
        frames = x[: len(x) // nfft * nfft].reshape(-1, nfft)
        sums = sum(tap * frames[r : r + count] for r, tap in enumerate(self.taps))
        spectra = scipy.fft.fft(sums).reshape(-1, self.group, nfft)
        return spectra[..., : nfft * NCHAN // NFFT]


def record(sky, path):
    """Write the sky at 4 bits, with zeros for what is lost; return each job's ideal power."""
    recorder = Bank(NFFT)
    # The inverse's timestream begins at the centre of the first window.
    skip = (NTAP - 1) * NFFT // 2
    banks = [Bank(nfft, centre, average, skip) for _, average, nfft, centre in JOBS]
    ideals = [[] for _ in JOBS]
    with path.open("wb") as file:
        for x in sky.voltages():
            parts = (recorder(x)[:, 0] * np.float32(RMS * 2**0.5)).view("f4")
            parts = np.rint(parts).clip(-7, 7).astype(np.int8)
            parts[sky.lost[file.tell() // NCHAN :][: len(parts)]] = 0
            file.write(parts[:, ::2] << 4 | parts[:, 1::2] & 15)
            for bank, ideal in zip(banks, ideals, strict=True):
                ideal.append((abs(bank(x)) ** 2).mean(1))
    return [np.concatenate(ideal) for ideal in ideals]


def rechannelized(path, options):
    """Open the recording with the default inverse."""
    inverse = ipfb.InversePFB(
        path,
        "chime",
        raw_format="binary",
        raw_dtype="int4",
        raw_shape=(1, NCHAN),
        channels=range(FIRST_BIN, FIRST_BIN + NCHAN),
        start_time=START,
        sample_rate=RATE * u.Hz,
        workers=1,
    )
    return inverse, ipfb.Rechannelize(inverse, flatten=True, **options)


def normalised(power, edges, rate):
    """Return each channel over its level, less 1, as ``(channel, time)``.

    The level is the channel's mean between two ``edges``, with the band's slope. An edge is
    a first and a last sample. Those are blanked, with all between and one on each side.
    """
    result = np.zeros(power.shape[::-1], "f4")
    ends = (-2, -2), (len(power) + 1,) * 2
    for (_, before), (after, _) in pairwise(sorted([*edges, *ends])):
        length = after - before - 3
        if length < 2:
            continue
        parts = int(np.ceil(length / (LONGEST * rate)))
        for lo, hi in pairwise(
            np.linspace(before + 2, after - 1, parts + 1, dtype=int)
        ):
            part = power[lo:hi] / power[lo:hi].mean(0, float)
            t = np.arange(hi - lo)
            line = np.polyval(np.polyfit(t, part.mean(1), 1), t)
            result[:, lo:hi] = part.T / line - 1
    return result


def dedispersed(power, mhz, dm, rate):
    """Return the band's sum along a sweep, in σ, by time of arrival at 600 MHz."""
    lags = np.rint(dm / 2.41e-4 * (mhz**-2 - 600.0**-2) * rate).astype(int)
    series = sum(np.roll(row, -lag) for row, lag in zip(power, lags, strict=True))
    return series / series[abs(series) < 8 * median_abs_deviation(series)].std()


def fourier_power(series):
    """Return the power at each frequency, over the mean of the noise near it."""
    power = abs(scipy.fft.rfft(series.astype(float))) ** 2
    parts = np.array_split(power, max(len(power) // 2000, 1))
    return np.concatenate([part * np.log(2) / np.median(part) for part in parts])


def boxcars(series, rate):
    """Return the S/N of boxcars of 1, 2, 4, ... samples, ``(width, time)``."""
    widths = 2 ** np.arange(int(np.log2(WIDEST * rate)) + 1)
    # Neighbouring samples share a little noise, which raises that of a wide sum.
    shared = 2 * np.mean(series[1:].clip(-4, 4) * series[:-1].clip(-4, 4))
    noise = np.sqrt(widths + shared * (widths - 1))
    sums = np.array([n * uniform_filter1d(series, n) for n in widths])
    return sums / noise[:, None]


def folded(series, rate):
    """Return riptide's best S/N for periods of 25 ms to 1 s, and that period."""
    series = riptide.TimeSeries.from_numpy_array(series, 1 / rate)
    limits = {"period_min": 0.025, "period_max": 1, "bins_min": 64, "bins_max": 72}
    _, found = riptide.ffa_search(series, **limits)
    return found.snrs.max(), found.periods[found.snrs.max(1).argmax()]


def false_pulses(ours, ideal, rate):
    """Yield the height, ideal height, time and width of each pulse that is only in ours.

    Both are `boxcars` by DM, ``(dm, width, time)``; the DM comes last.
    """
    only = np.where((ours > THRESHOLD) & (ours > ideal + MARGIN), ours, 0)
    # One event shows at all DMs, up to the longest sweep away.
    reach = round(0.16 * rate)
    while only.any():
        dm, width, t = best = np.unravel_index(only.argmax(), only.shape)
        yield ours[best], ideal[best], t / rate, 2**width / rate, DMS[dm]
        only[..., max(t - reach, 0) : t + reach] = 0


def surroundings(sky, seconds):
    """Say how far an instant is from the nearest edge, and from lost data."""
    t = seconds * RATE
    edge, cause = min(sky.edges().items(), key=lambda item: abs(item[0] - t))
    gap = abs(np.flatnonzero(sky.lost) - t).min()
    ms = RATE / 1e3
    return f"{(t - edge) / ms:+.1f} ms from the {cause}, {gap / ms:.1f} ms from a gap"


def own_rates(inverse, fine):
    """Return the rates, in Hz, at which the package might leave a period."""
    return {
        "the inverse's blocks": inverse.sample_rate.to_value(u.Hz)
        / inverse.signal.block,
        "the new channels' blocks": fine.sample_rate.to_value(u.Hz) / fine.signal.block,
        "intervals": RATE / INTERVAL,
    }


def periods(both, rate, suspects):
    """Yield the best periods in our series and the ideal's, which are ``(2, dm, time)``."""
    length = both.shape[-1]
    hertz = scipy.fft.rfftfreq(length, 1 / rate)
    # Their difference lacks the sky's noise, and so shows a fainter period.
    spectra = [
        np.max([fourier_power(x) for x in each], 0)
        for each in (*both, both[0] - both[1])
    ]
    places = {"any frequency": np.arange(1, len(hertz))}
    for what, frequency in suspects.items():
        turns = frequency / rate * np.arange(1, 9)
        aliases = (abs(turns - turns.round()) * length).round().astype(int)
        if aliases.any():
            bins = aliases.clip(1, len(hertz) - 1)
            places[f"8 harmonics of {what}, {frequency:.2f} Hz"] = bins
    for what, bins in places.items():
        ours, ideal, difference = (each[bins] for each in spectra)
        yield (
            f"FFT at {what}: {ours.max():.1f} ({ideal.max():.1f}) at "
            f"{hertz[bins[ours.argmax()]]:.2f} Hz; in the difference {difference.max():.1f} "
            f"at {hertz[bins[difference.argmax()]]:.2f} Hz"
        )
    if riptide and length > 8 * rate:
        ours, ideal = (max(folded(x, rate) for x in each) for each in both)
        yield f"Best S/N in riptide: {ours[0]:.1f} ({ideal[0]:.1f}) at {ours[1]:.4f} s"


def excess_in_gap(ours, ideal, first, last, reach):
    """Return the band's largest power in a gap over the ideal's, scaled by that after it."""
    ratio = ours[first : last + reach].sum(1) / ideal[first : last + reach].sum(1)
    return ratio[: last - first].max() / np.median(ratio[last - first :])


def search(sky, path, job, ideal):
    """Yield what each search finds in our file, and in brackets in the ideal."""
    options, average, nfft, centre = job
    inverse, fine = rechannelized(path, options)
    name = path.with_suffix(".npy")
    written = ipfb.write(fine, name, average=average, overwrite=True)
    ours = np.load(name).reshape(written.shape[0], -1)
    rate = RATE * NFFT / (nfft * average)
    mhz = 600 - RATE / 1e6 * (centre + np.arange(ideal.shape[1]) * NFFT / nfft)
    np.testing.assert_allclose(fine.frequency.to_value(u.MHz), mhz, rtol=1e-9)
    length = min(len(ours), len(ideal))
    ours, ideal = ours[:length], ideal[:length]
    late = (NTAP - 1) / 2 * (1 + nfft / NFFT) / RATE

    def sample(t):
        return int(np.clip((t / RATE - late) * rate, 0, length))

    # The fill of a gap cannot know when the level changed, so such a gap is left out.
    edges = []
    for t, cause in sky.edges().items():
        first, last = map(sample, sky.gap_at(t))
        edges.append((first, last))
        if last > first:
            height = excess_in_gap(ours, ideal, first, last, round(WIDEST * rate))
            yield (
                f"Blanked: a gap of {(last - first) / rate * 1e3:.1f} ms over the {cause} at "
                f"{t / RATE:.3f} s, whose fill is up to {height:.1f} times the ideal"
            )
    powers = [normalised(each, edges, rate) for each in (ours, ideal)]
    # Broadband interference is searched on its own, at a DM of 0, and then blanked.
    unblanked = [boxcars(dedispersed(each, mhz, 0, rate), rate) for each in powers]
    broadband = [each for each in sky.interference if each.place is None]
    for start, stop, power, _ in broadband:
        during = slice(sample(start), sample(stop))
        found = (each[:, during].max(initial=0) for each in unblanked)
        yield "Highest boxcar in broadband noise ({}x) at {:.3f} s: {:.1f} ({:.1f})".format(
            power, start / RATE, *found
        )
        for each in powers:
            each[:, during] = 0

    both = np.array([[dedispersed(x, mhz, dm, rate) for dm in DMS] for x in powers])
    yield f"Correlation with the ideal: {np.corrcoef(both[:, 0])[0, 1]:.3f}"
    yield from periods(both, rate, own_rates(inverse, fine))
    heights = np.array([[boxcars(x, rate) for x in each] for each in both], "f4")
    yield "Highest boxcar: {:.1f} ({:.1f})".format(*heights.max((1, 2, 3)))
    for height, other, seconds, width, dm in false_pulses(*heights, rate):
        yield (
            f"Only in ours: {height:.1f} ({other:.1f}) at {seconds:.4f} s and DM {dm}, "
            f"{width * 1e3:.2f} ms wide, {surroundings(sky, seconds + late)}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seconds", type=float, help="the duration of each sky")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for stepping in False, True:
        sky = Sky(arguments.seconds, stepping, arguments.seed)
        print(
            f"{len(sky.steps)} steps, {len(sky.interference)} spells of interference, "
            f"{sky.lost.mean():.1%} lost"
        )
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "sky.bin")
            for job, ideal in zip(JOBS, record(sky, path), strict=True):
                print(f"  {job[0]}, average {job[1]}")
                for line in search(sky, path, job, ideal):
                    print("   ", line, flush=True)


if __name__ == "__main__":
    main()
