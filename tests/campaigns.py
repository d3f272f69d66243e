"""Whole observations, from simulated files to results, and how far those are from the truth.

The tests run them small, and ``benchmarks/arrays.py`` at full size.
"""

import astropy.units as u
import numpy as np
import observatory
from astropy.coordinates import EarthLocation
from astropy.table import Table
from astropy.time import Time
from builders import seconds
from fields import K, window
from observatory import CAS_A, DUMP_TIME, FRAME, distant_delay, noise
from scipy import fft
from stations import LWA_TAG, lwa

import baseband_ipfb as ipfb

SCIENCE, SATELLITE = range(484, 496), range(1836, 1848)
#: A second source, so many pixels east and north of Cas A, and a pixel's size in radians.
PLACE, PIXEL = (1500, -900), 2e-4
SECOND = CAS_A.directional_offset_by(
    np.arctan2(*PLACE) * u.rad, np.arcsin(PIXEL * np.hypot(*PLACE)) * u.rad
)
TEC_UNIT = 3.2408e-7


def rms(values):
    return np.sqrt(np.mean(np.square(values), 0))


def clock_errors(table, array):
    """Return the errors of the rows' delays (s), rates and phases (turns), and those stated."""
    truth = {each.name: each for each in array}
    errors, stated = [], []
    for row in table[table["station"] != array[0].name]:
        station = truth[row["station"]]
        delay = station.offset + station.drift * seconds(row["time"])
        turns = row["phase"] / 360 - 1e6 * row["frequency"] * delay - station.turns
        errors.append(
            [
                1e-6 * row["delay"] - delay,
                1e-9 * row["rate"] - station.drift,
                turns - round(turns),
            ]
        )
        stated.append(
            [
                1e-6 * row["delay_error"],
                1e-9 * row["rate_error"],
                row["phase_error"] / 360,
            ]
        )
    return np.array(errors), np.array(stated)


def imaged(path, array, ratio, reach=0):
    """Compare a UVH5 file with Cas A and the `SECOND` source, which is ``ratio`` times as bright.

    Returns the worst phase error of any baseline and quarter of the time or band, in degrees;
    the pixel, within ``reach`` of `PLACE`, at which the image less Cas A peaks; and the two
    sources' fluxes over a station's power.
    """
    from pyuvdata import UVData

    data = UVData.from_file(path, strict_uvw_antpos_check=True)
    places = [observatory.location(each.place) for each in array]
    times = Time(np.unique(data.time_array), format="jd")
    first, second = (
        np.array([distant_delay(source, places[0], each, times) for each in places])
        for source in (CAS_A, SECOND)
    )
    worst, rows = 0, []
    for i, j in data.get_antpairs():
        if i == j:
            continue
        # In pyuvdata's convention, a signal that is late at j has a negative phase.
        late = (second - first)[j] - (second - first)[i]
        model = 1 + ratio * np.exp(-2j * np.pi * np.outer(late, data.freq_array))
        powers = data.get_data(i, i).real.mean() * data.get_data(j, j).real.mean()
        values = data.get_data(i, j) / np.sqrt(powers)
        for axis in 0, 1:
            parts = np.array_split((values * model.conj()).sum(axis), 4)
            worst = max(worst, *(abs(np.angle(part.sum(), deg=True)) for part in parts))
        uvw = data.uvw_array[data.antpair2ind(i, j)]
        rows.append(
            (values.ravel(), (uvw[:, None] * data.freq_array[:, None]).reshape(-1, 3))
        )
    values, uvw = (np.concatenate(each) for each in zip(*rows, strict=True))

    def fringes(pixel):
        east, north = PIXEL * np.array(pixel)
        direction = east, north, np.sqrt(1 - east**2 - north**2) - 1
        return np.exp(2j * np.pi * uvw @ direction / observatory.C)

    sources = np.transpose([fringes((0, 0)), fringes(PLACE)])
    fluxes = np.linalg.lstsq(sources, values)[0].real
    steps = range(-reach, reach + 1)
    pixels = [(PLACE[0] + x, PLACE[1] + y) for x in steps for y in steps]
    peak = max(
        pixels, key=lambda pixel: np.vdot(fringes(pixel), values - fluxes[0]).real
    )
    return worst, peak, fluxes


def satellite_pass(rng, folder, count, duration, offset):
    """Return a table of clocks from a satellite that has 0.3 of the power, and the stations."""
    array = observatory.stations(rng, count, offset)
    folders = observatory.observe(
        rng, folder, array, [(None, 0.3)], SATELLITE, duration
    )
    elements = observatory.save_elements(folder / "polar.tle")
    return ipfb.find_clocks(observatory.opened(folders, True), track=elements), array


def satellite_limits(duration):
    """Return the Cramér–Rao bounds on the clocks of three unquantized stations in that pass."""
    ratio, width = 0.9 / 0.7, 4 * 250e6 / 4096
    radians = np.sqrt((1 + 3 * ratio) / (3 * ratio**2 * width * duration))
    spreads = np.array([width / 12**0.5, 137.6e6 * duration / 12**0.5, 1])
    return radians / (2 * np.pi * spreads)


def gated_burst(rng, folder, ids, factor, power, extra_dm=0.0, dm=500, seconds=None):
    """Correlate two dumps of a 1 ms burst with ``power`` times the noise's.

    The ionosphere is fitted if the second has an ``extra_dm``. Unless their ``seconds`` are
    given, the dumps last little more than twice the smearing in a channel.

    Returns the fringe, the true delay, and the two S/N of `ideal_gates`.
    """
    smearing = 2 * K * dm / FRAME**2 / (800e6 - ids[-1] / FRAME) ** 3
    count = fft.next_fast_len(
        int(seconds / FRAME) if seconds else 2 * int(smearing) + 1000
    )
    size, delay = fft.next_fast_len(len(ids) + 8), rng.uniform(-1e-6, 1e-6)
    first, length = count // 2 - 196, round(1e-3 / FRAME)
    burst = np.zeros((count, size), "c8")
    burst[first : first + length] = noise(rng, length, size) * power**0.5
    a, b = voltages = burst + noise(rng, 2, count, size)
    dumps = [
        observatory.save_dump(folder / "a.h5", a, ids, count, dm),
        observatory.save_dump(folder / "b.h5", b, ids, count, dm, delay, extra_dm),
    ]
    stations = [
        ipfb.InversePFB(each, subset=0, verify=False, workers=1) for each in dumps
    ]
    gate = {
        "dm": dm,
        "reference_frequency": (800e6 - ids[0] / FRAME) * u.Hz,
        "start": Time(DUMP_TIME, format="unix") + first * FRAME * u.s,
        "duration": 1 * u.ms,
    }
    visibilities = ipfb.Correlate(stations, factor, **gate)
    [fringe] = ipfb.find_fringes(visibilities, ionosphere=bool(extra_dm))
    return fringe, delay, ideal_gates(voltages, first, length, len(ids), factor)


def ideal_gates(voltages, first, length, nchan, factor):
    """Return the S/N of two timestreams that were never dispersed, delayed or recorded.

    ``voltages`` are ``(2, nspectra, size)``. The gate is ``length`` spectra from ``first`` on,
    in the middle ``nchan`` channels. The first S/N is for channels like ours, cut directly,
    and the second for no channels at all, which is the most that any method can give.
    """

    def snr(spectra, shared):
        width = spectra.shape[-1] * nchan // voltages.shape[-1]
        a, b = spectra[..., np.arange(width) - width // 2]
        coherence = abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b)
        return coherence * np.sqrt(2 * a.size / shared)

    taps = window(factor * voltages.shape[-1]).reshape(4, -1)
    count = round(length / factor)
    frames = voltages[:, first - 3 * factor // 2 :][:, : factor * (count + 3)]
    frames = frames.reshape(2, count + 3, -1)
    fine = fft.fft(sum(frames[:, r : count + r] * taps[r] for r in range(4)))
    # Windows overlap in time and frequency, so a sum has more noise than its terms would give.
    paths = abs(fft.fft(taps, 8, axis=0)) ** 2
    shared = np.mean(paths**2) / np.mean(paths) ** 2
    whole = fft.fft(voltages[:, first : first + length].reshape(2, -1))
    return np.array([snr(fine, shared), snr(whole, 1)])


def most_in_dumps(overlap, noise=0.018):
    """Return the share of an unchannelized S/N that the best use of two 4-bit dumps gives.

    At each frequency, they hold the channels that lie within ``overlap`` of it. ``noise`` is
    that of quantization, over the signal's power.
    """
    response = abs(fft.fft(window(64), 64 * 256))
    response /= np.sqrt(np.sum(response**2) / 256)
    kept = []
    for k in range(256):
        channels = np.arange(-20, 21)
        channels = channels[abs(channels - k / 256) < overlap]
        # Column 21 is the wanted frequency, and the others lie whole channels from it.
        hears = response[k + 256 * (np.arange(-21, 22) - channels[:, None])]
        covariance = hears @ hears.T + noise * np.eye(len(channels))
        kept.append(hears[:, 21] @ np.linalg.solve(covariance, hears[:, 21]))
    return rms(kept)


def delay_limit(ids, power):
    """Return the Cramér–Rao bound on the delay of a `gated_burst`, if nothing else is fitted."""
    information = 2 * len(ids) * 1e-3 / FRAME * power**2 / (1 + 2 * power)
    return 12**0.5 * FRAME / (2 * np.pi * len(ids) * np.sqrt(information))


def dispersed_limits(ids, power):
    """Return the Cramér–Rao bounds on the delay and the DM of a `gated_burst`."""
    sky = 800e6 - np.array(ids) / FRAME
    terms = 2 * np.pi * np.array([sky - sky.mean(), -K / sky + np.mean(K / sky)])
    information = 2 * 1e-3 / FRAME * power**2 / (1 + 2 * power)
    return np.sqrt(np.diag(np.linalg.inv(information * terms @ terms.T)))


def lwa_array(rng, folder, stands, count, power, dead=None):
    """Write an LWA dump of 12 channels, in which Cas A shines for the middle half of the time.

    Each stand gets ``power`` times its noise's from it, in the first feed alone. The stands
    lie within 1.5 km. ``dead`` indexes spectra that are zero. Returns the file and a table of
    positions.
    """
    size, channels, width = 16, range(2000, 2012), 196e6 / 8192
    start = Time(LWA_TAG / 196e6, format="unix").reshape(1)
    lat = 37.24 + rng.uniform(-0.0135, 0.0135, stands)
    lon = -118.28 + rng.uniform(-0.017, 0.017, stands)
    places = EarthLocation.from_geodetic(lon, lat, 1180)
    sky = (channels[6] + fft.fftfreq(count * size, 1 / size)) * width
    source = noise(rng, count, size) * power**0.5
    source[: count // 4] = source[-count // 4 :] = 0
    spectrum = fft.fft(source.ravel())
    taps = window(size).reshape(4, -1).astype("f4")
    spectra = np.empty((count, stands, 2, len(channels)), "c8")
    for n, place in enumerate(places):
        x = noise(rng, 2, count * size)
        late = distant_delay(CAS_A, places[0], place, start + count / width / 2 * u.s)
        x[0] += fft.ifft(spectrum * np.exp(-2j * np.pi * sky * late))
        frames = np.roll(x, 3 * size // 2, 1).reshape(2, count, size)
        own = fft.fft(sum(np.roll(frames, -r, 1) * taps[r] for r in range(4)))
        spectra[:, n] = own[..., np.arange(-6, 6)].swapaxes(0, 1) / np.linalg.norm(taps)
    spectra = np.rint(3.5 * spectra.view("f4")).clip(-7, 7).view("c8")
    if dead is not None:
        spectra[dead] = 0
    (folder / "lwa.dat").write_bytes(b"".join(lwa(spectra, channels)))
    Table({"latitude": lat, "longitude": lon, "height": [1180] * stands}).write(
        folder / "stands.csv"
    )
    return folder / "lwa.dat", folder / "stands.csv"


def contrast(power):
    """Return by what share the middle of a series of powers is above its ends."""
    parts = np.array_split(power, 16)
    return (
        np.mean(np.concatenate(parts[5:11]))
        / np.mean(np.concatenate(parts[1:3] + parts[13:15]))
        - 1
    )
