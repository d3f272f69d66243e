"""Two ALBATROS stations of 128 channels at a factor of 64, in CPU time on one thread."""

import time

import astropy.units as u
import numpy as np
import recordings
from speed import race
from streams import drain, inverse

import baseband_ipfb as ipfb

CHANNELS, FACTOR, RATE = range(500, 628), 64, 250e6 / 4096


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


def correlating(folder, n):
    for label, lost in ("no loss", 0), ("1% loss", 0.01):
        paths = [station(folder / f"{k}-{lost}", 4 * n, k, lost) for k in (0, 37)]
        out, last = folder / "out.h5", {}

        def opened(paths=paths):
            options = {"counter_start": recordings.START, "workers": 1}
            return [inverse(path, "albatros", **options) for path in paths]

        def rechannelize():
            for each in opened():
                drain(ipfb.Rechannelize(each, FACTOR))

        def correlate(out=out, last=last, delay=None):
            stream = ipfb.Correlate(opened(), FACTOR, delay=delay)
            last.update(stream=stream, written=ipfb.write(stream, out, overwrite=True))

        t = race(
            clock=time.process_time,
            rechannelize=rechannelize,
            follow=lambda: correlate(delay=[None, drifting]),
            correlate=correlate,
            search=lambda last=last: ipfb.find_fringes(last["stream"], last["written"]),
        )
        # What fills no mean is not computed.
        seconds = float(last["stream"].shape[0] / last["stream"].sample_rate.value)
        hours = {name: 24 * value / seconds for name, value in t.items()}
        both = 24 * t["rechannelize"] / (4 * n / RATE)
        yield (
            f"Two stations, {label}: time over rechannelizing both",
            hours["correlate"] / both,
        )
        yield (
            f"Two stations, {label}: the same with a drifting delay",
            hours["follow"] / both,
        )
        yield (
            f"Two stations, {label}: core-hours a day, with that delay",
            hours["follow"],
        )
        yield (
            f"Two stations, {label}: core-hours a day to find fringes",
            hours["search"],
        )
        yield f"One station, {label}: core-hours a day to rechannelize", both / 2


def drifting(when):
    return (when - recordings.START).to("s") * 2e-9 + 17.3456 * u.us
