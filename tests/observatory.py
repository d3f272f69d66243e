"""Arrays that watch sources, with delays that are worked out without the package's model."""

from typing import NamedTuple

import astropy.units as u
import erfa
import h5py
import numpy as np
from arctic import PER_PACKET, WIDTH, save
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.utils import iers
from builders import START
from fields import K, window
from numpy.polynomial import Polynomial
from scipy import fft

import baseband_ipfb as ipfb

C = 299792458.0
CAS_A = SkyCoord("23h23m24s +58d48m54s")
#: An orbit like an Orbcomm satellite's, but polar. At START it is high over the stations.
ELEMENTS = (
    "1 40086U 14040A   24061.50000000  .00000000  00000-0  00000-0 0  999",
    "2 40086  82.0000 170.0000 0001000   0.0000  86.0000 14.55000000    1",
)


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2), "f4").view("c8")[..., 0] * np.float32(
        0.5**0.5
    )


def phasors(turns):
    angles = (2 * np.pi * (np.rint(turns) - turns)).astype("f4")
    return np.cos(angles) + 1j * np.sin(angles)


def save_elements(path):
    from sgp4.io import fix_checksum

    path.write_text("\n".join(["POLAR 1", *map(fix_checksum, ELEMENTS)]) + "\n")
    return path


def location(place):
    return EarthLocation.from_geodetic(place[1], place[0], place[2])


def distant_delay(source, first, second, times):
    """The IERS's consensus model (Conventions 2010, eq. 11.9), with the Sun's gravity."""
    with iers.conf.set_temp("auto_download", False):
        (x1, _), (x2, w) = (each.get_gcrs_posvel(times) for each in (first, second))
    x1, x2, w = x1.xyz.to_value(u.m).T, x2.xyz.to_value(u.m).T, w.xyz.to_value("m/s").T
    from_sun, earth = erfa.epv00(times.tdb.jd1, times.tdb.jd2)
    v, r = earth["v"] * erfa.DAU / 86400, from_sun["p"] * erfa.DAU
    k, b, radius = (
        source.icrs.cartesian.xyz.value,
        x2 - x1,
        1476.625,
    )  # GM/c² of the Sun.
    paths = [np.linalg.norm(r + x, axis=1) + (r + x) @ k for x in (x1, x2)]
    gravity = 2 * radius / C * np.log(paths[0] / paths[1])
    slowing = 2 * radius / np.linalg.norm(r, axis=1) + (v * (v / 2 + w)).sum(1) / C**2
    along = (v * b).sum(1) / C**2 * (1 + v @ k / 2 / C)
    return (gravity - b @ k / C * (1 - slowing) - along) / (1 + (v + w) @ k / C)


def satellite_delay(first, second, times):
    """Light's travel times in the orbit's own frame, in which the stations are turned by hand."""
    from sgp4.api import Satrec
    from sgp4.io import fix_checksum

    orbit = Satrec.twoline2rv(*map(fix_checksum, ELEMENTS))
    with iers.conf.set_temp("auto_download", False):
        angle = erfa.gmst82(times.ut1.jd1, times.ut1.jd2)
        xp, yp = (x.to_value(u.rad) for x in iers.IERS_Auto.open().pm_xy(times))

    def station(place, later):
        x, y, z = u.Quantity(place.geocentric).to_value(u.m)
        turned = (x - xp * z + 1j * (y + yp * z)) * np.exp(
            1j * (angle + 7.292115e-5 * later)
        )
        return np.transpose([turned.real, turned.imag, z + xp * x - yp * y])

    flight = delay = np.zeros(len(times))
    for _ in range(4):
        sent = 1e3 * orbit.sgp4_array(times.utc.jd1, times.utc.jd2 - flight / 86400)[1]
        flight = np.linalg.norm(sent - station(first, 0), axis=1) / C
        delay = np.linalg.norm(sent - station(second, delay), axis=1) / C - flight
    return delay


class Station(NamedTuple):
    """Its clock is ahead by ``offset + drift·t``, and its receiver lags by ``turns``."""

    name: str
    place: tuple
    offset: float
    drift: float
    turns: float
    bits: int


def stations(rng, count, largest_offset):
    """Return stations over 30 km. The third, fifth and seventh have one bit."""
    made = [Station("s0", (79.415, -90.747, 190.0), 0.0, 0.0, 0.0, 4)]
    for n in range(1, count):
        km = 15 * (n / (count - 1)) ** 0.5 * np.exp(2.4j * n)
        place = 79.415 + km.real / 111.7, -90.747 + km.imag / 20.5, rng.uniform(50, 400)
        offset, drift, turns = rng.uniform(-1, 1, 3) * [largest_offset, 30e-9, 0.5]
        made.append(
            Station(f"s{n}", place, offset, drift, turns, 4 - 3 * (n in (2, 4, 6)))
        )
    return made


def observe(rng, folder, array, sources, channels, seconds, lost=0.01, wander=None):
    """Write a folder of ALBATROS files for each station, and return those.

    A source is its coordinates, or None for the satellite, and its share of the power. The
    satellite fills a third of the band. ``wander(n, t)`` adds to the clock of station n.
    """
    size, piece, margin = 16, 1 << 14, 256
    count = int(seconds * WIDTH) // PER_PACKET * PER_PACKET
    length = (count + 3) * size
    middle = channels[len(channels) // 2]
    centre = WIDTH * (middle if channels[0] < 1024 else 4096 - middle)
    offsets = fft.fftfreq(piece + 2 * margin, 1 / size / WIDTH)
    spare = 2 * max(abs(each.offset) for each in array) + 0.05
    skies = [noise(rng, length + int(spare * size * WIDTH)) for _ in sources]
    knots = np.linspace(-spare, seconds + spare, 33)
    times, first = START + knots * u.s, location(array[0].place)
    for n, station in enumerate(array):
        x = noise(rng, length) * (1 - sum(share for _, share in sources)) ** 0.5
        for (source, share), sky in zip(sources, skies, strict=True):
            ends = first, location(station.place), times
            late = distant_delay(source, *ends) if source else satellite_delay(*ends)
            late += (
                station.offset
                + station.drift * knots
                + (wander(n, knots) if wander else 0)
            )
            delay = Polynomial.fit(knots + late, late - station.offset, 6)
            band = 1 if source else 3**0.5 * (abs(offsets) < len(channels) * WIDTH / 6)
            for lo in range(0, length, piece):
                t = (np.arange(lo, min(lo + piece, length)) / size - 1.5) / WIDTH
                rest = np.interp(t, t[::64], delay(t[::64]), right=np.nan)
                rest[-64:] = delay(t[-64:])
                whole, part = divmod((station.offset + rest.mean()) * size * WIDTH, 1)
                at = lo - int(whole) - margin
                spectrum = fft.fft(sky.take(range(at, at + len(offsets)), mode="wrap"))
                spectrum *= band * phasors(offsets * part / size / WIDTH)
                turns = centre * rest + (centre * station.offset + station.turns) % 1
                shifted = fft.ifft(spectrum)[margin : margin + len(t)]
                x[lo : lo + piece] += share**0.5 * shifted * phasors(turns)
        frames = (x if channels[0] < 1024 else x.conj()).reshape(-1, size)
        taps = window(size).reshape(4, -1).astype("f4")
        spectra = fft.fft(sum(frames[r : count + r] * taps[r] for r in range(4)))
        spectra = spectra[:, np.array(channels) - middle] * (-1) ** middle
        spectra = np.stack(
            [spectra / spectra.real.std(), 2**0.5 * noise(rng, *spectra.shape)], 1
        )
        keep = rng.random(count // PER_PACKET) >= lost
        keep[[0, -1]] = True
        recorded = spectra.astype(complex), channels, station.place
        save(folder / station.name, *recorded, bits=station.bits, keep=keep)
    return [folder / each.name for each in array]


def opened(folders, satellite=False):
    """Open the first feed of each station."""
    aliased = {"frequency": 250 * u.MHz, "sideband": -1} if satellite else {}
    pfb = ipfb.PFB.preset("albatros", **aliased)
    options = {"counter_start": START, "subset": 0, "verify": False, "workers": 1}
    return [ipfb.InversePFB(each, pfb, **options) for each in folders]


#: CHIME's spectra last this many seconds, and its dumps here begin at this Unix time.
FRAME, DUMP_TIME = 2.56e-6, 1.6e9


def save_dump(path, voltages, ids, length, dm, delay=0.0, extra_dm=0.0):
    """Write a CHIME/FRB dump of ``length`` spectra that follows a sweep.

    ``voltages``, ``(nspectra, size)``, are the undispersed timestream of ``size`` channels
    about ``ids``. It is periodic, so the sweep may be far longer. At the first channel, it
    begins at `DUMP_TIME`.
    """
    count, size = voltages.shape
    middle = ids[len(ids) // 2]
    sky = 800e6 - (middle + fft.fftfreq(voltages.size, 1 / size)) / FRAME
    centres = 800e6 - np.array(ids) / FRAME
    turns = (
        sky * delay - K * extra_dm / sky - K * dm * (1 / sky + sky / centres[0] ** 2)
    )
    # The lower sideband is the sky's conjugate.
    x = fft.ifft(
        fft.fft(voltages.ravel()) * np.exp(2j * np.pi * (turns % 1)).astype("c8")
    )
    x = np.roll(x, 3 * size // 2).reshape(count, size)
    taps = window(size).reshape(4, -1).astype("f4")
    spectra = fft.fft(sum(np.roll(x, -r, 0) * taps[r] for r in range(4)))
    spectra = np.ascontiguousarray(spectra[:, np.array(ids) - middle])
    spectra = (
        np.rint(spectra.view("f4") * 2.2 / spectra.real.std()).clip(-7, 7).view("c8")
    )
    firsts = np.rint(K * dm * (centres**-2 - centres[0] ** -2) / FRAME).astype(int)
    rows = [
        spectra[(first + np.arange(length)) % count, c]
        for c, first in enumerate(firsts)
    ]
    stamps = [("fpga_count", "u8"), ("ctime", "f8"), ("ctime_offset", "f8")]
    with h5py.File(path, "w") as file:
        file.attrs["delta_time"] = FRAME
        file["tiedbeam_baseband"] = np.array(rows)[:, None].repeat(2, 1)
        file["tiedbeam_baseband"].attrs["conjugate_beamform"] = 1
        file["index_map/freq"] = np.rec.fromarrays(
            [centres / 1e6, ids], dtype=[("centre", "f8"), ("id", "u4")]
        )
        file["time0"] = np.array(
            [(10**9 + n, DUMP_TIME, n * FRAME) for n in firsts], stamps
        )
    return path
