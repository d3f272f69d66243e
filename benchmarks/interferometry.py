"""Two ALBATROS stations of 128 channels at a factor of 64, in CPU time on one thread."""

import time

import astropy.units as u
import numpy as np
import recordings
from speed import race
from streams import drain, inverse

import baseband_ipfb as ipfb

CHANNELS, FACTOR = range(500, 628), 64


def station(folder, nspectra, first, lost):
    """Write a file whose counter begins at ``first``, less a share of its packets."""
    folder.mkdir()
    path = recordings.albatros(folder / "1709294400.raw", nspectra, CHANNELS)
    data, head = path.read_bytes(), 8 * (17 + 3 * len(CHANNELS))
    packets = np.frombuffer(data, np.uint8, offset=head).reshape(nspectra // 10, -1)
    keep = np.random.default_rng(first).random(len(packets)) >= lost
    packets = packets.copy()
    counters = first + 10 * np.arange(len(packets))
    packets[:, :4] = counters.astype(">u4")[:, None].view(np.uint8)
    path.write_bytes(data[:head] + packets[keep].tobytes())
    return path


def drifting(when):
    return 17.3456 * u.us + 2e-9 * (when - recordings.START).to(u.s)


def core_hours(paths, out):
    """Return those that a day of two stations takes to rechannelize, correlate and search."""

    def opened():
        options = {"counter_start": recordings.START, "workers": 1}
        return [inverse(path, "albatros", **options) for path in paths]

    def correlate():
        stream = ipfb.Correlate(opened(), FACTOR, delay=[None, drifting])
        made[:] = stream, ipfb.write(stream, out, overwrite=True)

    made = []
    t = race(
        1,
        time.process_time,
        rechannelize=lambda: [
            drain(ipfb.Rechannelize(each, FACTOR)) for each in opened()
        ],
        correlate=correlate,
        search=lambda: ipfb.find_fringes(*made),
    )
    # What fills no mean is not computed.
    whole, used = (
        (each.stop_time - each.start_time).sec for each in (opened()[0], made[0])
    )
    return 24 * np.divide(list(t.values()), [whole, used, used])


def correlating(folder, n):
    for label, lost in ("no loss", 0), ("1% loss", 0.01):
        paths = [station(folder / f"{k}-{lost}", 4 * n, k, lost) for k in (0, 37)]
        apart, together, search = core_hours(paths, folder / "out.h5")
        yield (
            f"Correlating two stations, {label}: time over rechannelizing both",
            together / apart,
        )
        yield f"Correlating two stations, {label}: core-hours for a day", together
        yield f"Finding their fringes, {label}: core-hours for a day", search
        yield f"Rechannelizing one station, {label}: core-hours for a day", apart / 2
