"""From two stations' files to fringes, mostly through the command."""

import re
import shlex
import socket

import astropy.units as u
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
from arctic import PER_PACKET, PLACES, WIDTH, Band, save
from astropy.coordinates import ITRS, EarthLocation, SkyCoord
from astropy.utils import iers
from builders import START, seconds
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose, assert_array_equal
from reference import noise

import baseband_ipfb as ipfb
from baseband_ipfb.cli import main
from baseband_ipfb.formats import uvh5
from baseband_ipfb.jobs import fringes
from baseband_ipfb.products import visibilities
from baseband_ipfb.solvers.fringe import Search

COUNT, SCIENCE, SATELLITE = 8192, range(490, 502), range(1840, 1846)
#: The second station begins later, between the first one's samples, and counts from elsewhere.
LATER, COUNTER = 3.010013e-3, 50_000
DELAY, ORBIT = Polynomial([17.3456e-6, 2e-7]), Polynomial([-41.5e-6, -6e-8])
ZEROS = START, START + (LATER - COUNTER / WIDTH) * u.s
CLOCKS = " ".join(f"--counter-start {each.isot}" for each in ZEROS)
LOW = f"{CLOCKS} --band 29.9MHz 30.6MHz --factor 16"
HIGH = f"{CLOCKS} --frequency 250MHz --sideband lower --band 137.38MHz 137.7MHz --factor 16"
KNOWN = f"--delay - --delay {DELAY(LATER)}s --delay-rate - --delay-rate 200ns/s"
SITES = [EarthLocation.from_geodetic(lon, lat, height) for lat, lon, height in PLACES]


@pytest.fixture(scope="module")
def science():
    return Band(495.5 * WIDTH, 16, COUNT + 256)


@pytest.fixture(scope="module")
def stations(science, tmp_path_factory):
    """``b`` has the satellite too; ``low`` is a lower sideband; ``lossy`` lacks a file."""
    folder = tmp_path_factory.mktemp("stations")
    satellite = Band(250e6 - 1842.5 * WIDTH, 8, COUNT + 256, 0.8, seed=1)
    spectra = []
    for n, (first, delays) in enumerate([(0, [None, None]), (LATER, [DELAY, ORBIT])]):
        bands = zip((science, satellite), (SCIENCE, SATELLITE), delays, strict=True)
        spectra.append(
            np.dstack([b.spectra(n, c, COUNT, first, d) for b, c, d in bands])
        )
    both, second = [*SCIENCE, *SATELLITE], (PLACES[1], COUNTER)
    save(folder / "a", spectra[0], both, PLACES[0])
    save(folder / "b", spectra[1], both, *second, files=2)
    keep = np.random.default_rng(2).random(COUNT // PER_PACKET) > 0.01
    keep[256:512] = False
    save(folder / "lossy", spectra[1], both, *second, files=4, keep=keep)
    mirrored = range(1024 - 501, 1024 - 489)
    lower = science.spectra(1, mirrored, COUNT, LATER, DELAY, mixer=62.5e6)
    save(folder / "low", lower, mirrored, *second, bits=1)
    return folder


@pytest.fixture
def run(stations, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for each in stations.iterdir():
        (tmp_path / each.name).symlink_to(each)

    def command(line, status=0):
        capsys.readouterr()
        assert main(["correlate", *shlex.split(line)]) == status
        return capsys.readouterr()

    return command


def printed(text):
    """Return the coherence, and the delay and rate as printed, of each pair with a fringe."""
    rows = re.findall(r"(?m)^(\S+ x \S+) +\S+ +\S+ +([\d.]+) +(\S+us) +(\S+) ", text)
    return {name: (float(level), delay, rate) for name, level, delay, rate in rows}


def opened(folder, names, **options):
    options |= {"band": (29.9, 30.6) * u.MHz, "verify": False}
    return [
        ipfb.InversePFB(folder / name, counter_start=zero, **options)
        for name, zero in zip(names, ZEROS, strict=True)
    ]


@pytest.mark.parametrize(
    ("line", "truth"),
    [
        (f"a b {LOW}", DELAY),
        (f"a lossy {LOW} -o out.h5", DELAY),
        (
            f"a low {LOW} --frequency - --frequency 62.5MHz --sideband - --sideband lower",
            DELAY,
        ),
        (
            f"a b {HIGH}",
            ORBIT,
        ),
    ],
)
def test_the_printed_delay_and_rate_are_true_and_remove_themselves(run, line, truth):
    text = run(f"{line} --average 8ms").out
    found = printed(text)
    assert list(found) == ["0:0 x 1:0", "0:1 x 1:1"] and text.count("no fringe") == 2
    # At an S/N of 130, the errors are 0.55/130 of a turn across the band and across the time.
    for _, delay, rate in found.values():
        assert abs(u.Quantity(delay) - truth(LATER) * u.s) < 30 * u.ns
        assert abs(u.Quantity(rate) - truth.coef[1] * u.one) < 4 * u.ns / u.s
    level, delay, rate = found["0:0 x 1:0"]
    known = f"--delay - --delay {delay} --delay-rate - --delay-rate {rate}"
    after = printed(run(f"{line} --average 8ms {known} --overwrite").out)["0:0 x 1:0"]
    assert after[0] > level
    assert abs(u.Quantity(after[1])) < 15 * u.ns
    assert abs(u.Quantity(after[2])) < 2 * u.ns / u.s


@pytest.mark.parametrize(("name", "weight"), [("b", 1), ("lossy", 0.99 * 0.745)])
def test_coherence_and_phase_in_the_file(run, name, weight):
    run(f"a {name} {LOW} {KNOWN} --average 8ms --name A --name B -o out.h5 -q")
    with h5py.File("out.h5") as file:
        values, weights = file["payload"][()], file["weight"][()]
        assert file["name"].asstr()[()].tolist() == ["A", "B"]
        middles = file["time"][()] + 0.5 / file.attrs["sample_rate"]
        middles += seconds(type(START)(file.attrs["start_time"]))
        assert_allclose(file["delay"], np.outer(DELAY(middles), [0, 1]), atol=1e-14)
    # Channels near the run's ends have less weight, for their phase.
    assert_allclose(np.median(weights[:, 2].mean(0)), weight, atol=0.015)
    means = ((values * weights).sum(0) / weights.sum(0)).reshape(10, 2, -1).mean(2)
    # Each half of the band has 70,000 values in the two feeds: a noise of 0.003, or 0.3°.
    coherence = (means[2] + means[6]) / np.sqrt(
        (means[0] + means[4]) * (means[7] + means[9])
    )
    assert_allclose(abs(coherence), 0.49, atol=0.012)
    assert abs(np.angle(coherence, deg=True)).max() < 1


def test_two_bands_are_searched_apart_and_drawn(run):
    text = run(f"a b {CLOCKS} --factor 16 --average 30 --inputs 0 --plot f.png").out
    rows = re.findall(r"(?m)^0 x 1 +([\d.]+)-.*? (\S+)us", text)
    assert_allclose(
        np.array(rows, float), [[29.877, 17.346], [112.274, -41.5]], atol=0.03
    )
    assert plt.imread("f.png").shape[0] == 500


def test_a_stretch_keeps_the_delay_at_the_start(run):
    text = run(f"a b {LOW} --inputs 1 --start 70ms --duration 50ms --average 25").out
    assert re.search("7 means of .*\nThe start was moved .*\nThe last 0.0041", text)
    _, delay, rate = printed(text)["0 x 1"]
    then = u.Quantity(delay) + u.Quantity(rate) * 0.094 * u.s
    assert abs(then - DELAY(LATER + 0.094) * u.s) < 30 * u.ns


def test_a_clock_beyond_the_window(run):
    """It is 2.4 ms off: nine spectra at a factor of 16, and 0.29 of one at 512."""
    line = f"a b {LOW} --inputs 0 --average all --duration 60ms --delay - --delay 2.4ms"
    line += " --delay-rate - --delay-rate 200ns/s"
    text = run(line).out
    assert not printed(text) and "use a larger --factor" in text
    text = run(line.replace("--factor 16", "--factor 512")).out
    assert abs(u.Quantity(printed(text)["0 x 1"][1]) + 2382.654 * u.us) < 50 * u.ns
    assert "in doubt: or +6005.9" in text


def test_stretches_give_the_strongest(stations, monkeypatch):
    monkeypatch.setattr(fringes, "STRETCH_MEANS", 8)
    both = ipfb.Correlate(opened(stations, ["a", "lossy"], subset=0), 16, average=15)
    both.seek(3)
    found = ipfb.find_fringes(both)
    assert both.tell() == 3 and "in 5 stretches" in str(found)
    middle = seconds(found[0].time)
    assert not 0.03 < middle < 0.08  # The lost file.
    assert abs(found[0].delay_then - DELAY(middle) * u.s) < 40 * u.ns


def test_noise_has_the_stated_size(stations):
    """Unlike feeds share nothing, so their curves are of Rayleigh noise."""
    both = ipfb.Correlate(opened(stations, "ab"), 128, average=6)
    for fringe in ipfb.find_fringes(both)[1:3]:
        assert not fringe.found and fringe.snr > 3.5
    _, fringe, *_ = ipfb.find_fringes(
        ipfb.Correlate(opened(stations, "ab"), 64, average="all")
    )
    snr = fringe.curves.coherence * fringe.snr / fringe.coherence
    assert_allclose(np.mean(snr**2), 2, rtol=0.15)


def test_the_search_follows_each_channels_own_fringe_rate(rng):
    """The band is an octave, with a gap, and its top turns 11 times more than its bottom."""
    sky = 20e6 + 1e5 * np.r_[0:70, 100:200]
    search = Search(sky, 1e5, 50, 1.0)
    values = np.exp(2j * np.pi * np.outer(-3.217e-6 + 11e-9 * search.times, sky))
    values = (values + noise(rng, values.shape, complex_data=True) / 10).astype("c8")
    peak = search.refined(values, search.coarse(values))
    assert_allclose(peak, [-3.217e-6, 11e-9, values.size], rtol=3e-3)
    assert abs(peak.delay + 3.217e-6) < 1e-10


@pytest.mark.parametrize("count", [1, 2, 12])
@pytest.mark.parametrize("lit", [slice(0), slice(20, 26), slice(None)])
def test_the_climb_ends_no_lower_than_a_fine_grid(rng, count, lit):
    """With noise alone, a signal in a tenth of the band, or one in all of it."""
    sky = 30e6 + 1e5 * np.arange(60)
    search = Search(sky, 1e5, count, 1.0)
    for _ in range(10):
        values = noise(rng, (count, len(sky)), complex_data=True).astype("c8")
        delay, rate = rng.uniform(-0.4, 0.4, 2) * [1e-5, 1 / 36e6]
        turns = np.outer(delay + rate * search.times, sky)
        values[:, lit] += 5 * np.exp(2j * np.pi * turns[:, lit])
        near = search.coarse(values)
        top = search.refined(values, near)

        def heights(delays, rates, values=values):
            delays = np.add.outer(delays, np.outer(rates, search.times))[..., None]
            return abs((values * np.exp(-2j * np.pi * delays * sky)).sum((2, 3)))

        grid = np.outer(search.resolution, np.linspace(-0.5, 0.5, 41))
        best = heights(near.delay + grid[0], near.rate + grid[1]).max()
        assert top.height > (1 - 1e-5) * best
        assert_allclose(top.height, heights([top.delay], [top.rate]), rtol=1e-5)


def test_one_carrier_leaves_the_delay_in_doubt(rng):
    x = noise(rng, (2, 8 * 8195), complex_data=True)
    x += np.exp(2j * np.pi * 0.2803 * np.arange(x.shape[1])) / 2
    pfb = ipfb.PFB(8, complex_input=True, frequency=137 * u.MHz)
    frames = x.reshape(2, -1, 8).swapaxes(0, 1)
    spectra = np.fft.fft(sum(frames[r : 8192 + r] * pfb.window[r] for r in range(4)))
    one = ipfb.InversePFB(spectra, pfb, sample_rate=1 * u.kHz, phi=0.1, verify=False)
    [fringe] = ipfb.find_fringes(ipfb.Correlate(one, 4, average="all"))
    assert fringe.found and fringe.rival is not None


# UVH5


@pytest.fixture
def read(monkeypatch):
    """Have pyuvdata read a file, with all its checks."""
    from pyuvdata import UVData

    monkeypatch.setattr(uvh5, "SLAB", 12)
    strict = {"strict_uvw_antpos_check": True, "check_autos": True, "fix_autos": False}
    return lambda name: UVData.from_file(name, **strict)


def test_uvh5_holds_what_hdf5_does(run, read, monkeypatch):
    line = f"a lossy {CLOCKS} --factor 16 --average 30 --polarization X,Y --polarization Y,X"
    plain = run(f"{line} -o out.h5").out
    monkeypatch.setattr(socket, "socket", None)
    with (
        iers.conf.set_temp("auto_download", True),
        iers.conf.set_temp("auto_max_age", 30),
    ):
        assert printed(run(f"{line} -o out.uvh5").out) == printed(plain) != {}
    data = read("out.uvh5")
    assert (data.Nspws, data.Ntimes, data.telescope.get_x_orientation_from_feeds()) == (
        2,
        16,
        "north",
    )
    with h5py.File("out.h5") as file:
        assert_allclose(data.freq_array, file["frequency"][()] * 1e6, rtol=1e-14)
        times = (
            type(START)(file.attrs["start_time"])
            + (file["time"][()] + 15 * 16 / WIDTH) * u.s
        )
        assert_allclose(np.unique(data.time_array), times.jd, rtol=0, atol=1e-9)
        for key, pair in {
            (0, 1, "xx"): 3,
            (0, 1, "yx"): 6,
            (1, 1, "yx"): 8,
            (0, 0, "yy"): 4,
        }.items():
            assert_array_equal(data.get_data(key), file["payload"][:, pair].conj())
            assert_array_equal(data.get_nsamples(key), file["weight"][:, pair])
            assert_array_equal(data.get_flags(key), file["weight"][:, pair] == 0)
        assert_array_equal(data.get_data(1, 1, "xy"), file["payload"][:, 8])
    assert data.flag_array.any() and "No delay" in data.history


def test_a_job_that_died_goes_on(run, monkeypatch):
    monkeypatch.setattr(visibilities, "BLOCK_BYTES", 1)
    line = f"a lossy {LOW} {KNOWN} --average 100 --phase-centre none -q -o"
    run(f"{line} whole.uvh5")
    encode, calls = uvh5.UVH5Encoder.encode, []

    def dying(self, first, chunk):
        calls.append(first)
        if calls.count(3) == 1 and first == 3:
            raise KeyboardInterrupt
        return encode(self, first, chunk)

    monkeypatch.setattr(uvh5.UVH5Encoder, "encode", dying)
    run(f"{line} out.uvh5 --resume --workers 1", 130)
    run(f"{line} out.uvh5 --resume --workers 1")
    assert calls == [0, 1, 2, 3, 3]
    with h5py.File("whole.uvh5") as whole, h5py.File("out.uvh5") as out:
        for name in whole["Data"]:
            assert_array_equal(out["Data"][name], whole["Data"][name])


def test_a_source_in_a_known_direction_has_no_phase(science, read, tmp_path):
    source = SkyCoord("23h23m24s +58d48m54s")
    baseline = u.Quantity(SITES[1].geocentric) - u.Quantity(SITES[0].geocentric)

    def geometric(time):  # As in the manual.
        towards = source.transform_to(ITRS(obstime=time)).cartesian.xyz
        return -(baseline @ towards) / (299792458 * u.m / u.s)

    # The simulation goes by the source's altitude and azimuth instead.
    from astropy.coordinates import AltAz

    ends = source.transform_to(AltAz(obstime=START + [0, 1] * u.s, location=SITES[0]))
    offset = ITRS(
        SITES[1].get_itrs().cartesian - SITES[0].get_itrs().cartesian,
        obstime=START,
        location=SITES[0],
    )
    seen = offset.transform_to(AltAz(obstime=START, location=SITES[0]))
    late = (
        -(
            seen.distance
            * np.cos(
                seen.separation(
                    SkyCoord(ends.az, ends.alt, frame=seen.replicate_without_data())
                )
            )
        ).to_value(u.m)
        / 299792458
    )
    assert_allclose(late[0], 4.181e-6, atol=1e-9)  # The manual's example.
    truth = Polynomial([late[0], late[1] - late[0]])
    for n, first, delay in (0, 0, None), (1, LATER, truth):
        spectra = science.spectra(n, SCIENCE, COUNT, first, delay)
        save(tmp_path / "ab"[n], spectra, SCIENCE, PLACES[n], n * COUNTER)
    stations = opened(tmp_path, "ab", polarization=["X", "Y"])

    def phases(data):
        values = data.get_data(0, 1, "xx") + data.get_data(0, 1, "yy")
        return abs(np.angle(values.reshape(len(values), 2, -1).sum((0, 2)), deg=True))

    ipfb.write(ipfb.Correlate(stations, 16, average=100), tmp_path / "drift.uvh5")
    drift = read(tmp_path / "drift.uvh5")
    assert phases(drift).max() > 30
    drift.phase(ra=source.ra.rad, dec=source.dec.rad, cat_name="Cas A")
    # Noise is 0.3°, and aberration by the Earth's rotation under 0.1°.
    assert phases(drift).max() < 1.2

    followed = ipfb.Correlate(stations, 16, average=100, delay=[None, geometric])
    with pytest.warns(UserWarning, match="unprojected"):
        ipfb.write(followed, tmp_path / "unsaid.uvh5")
    ipfb.write(followed, tmp_path / "phased.uvh5", phase_centre=source, source="Cas A")
    phased = read(tmp_path / "phased.uvh5")
    assert phases(phased).max() < 1.2 and "were removed" in phased.history
    assert_allclose(phased.uvw_array, drift.uvw_array, atol=1e-3)


def test_the_antennas_of_one_array(run, read):
    places = "--position 79.4,-90.8,190 --position -16418.3,-1176e3,6247e3"
    run(f"a --factor 4 --polarization X,X {places} --average all -o out.uvh5 -q")
    data = read("out.uvh5")
    assert data.get_antpairs() == [(0, 0), (0, 1), (1, 1)] and data.Npols == 1
    place = (
        data.telescope.antenna_positions[1]
        + u.Quantity(data.telescope.location.geocentric).value
    )
    assert_allclose(place, [-16418.3, -1176e3, 6247e3])


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("a b --delay 1us", 2, "2 stations, and 1 of --delay"),
        ("a b --inputs 0 --inputs 0 --inputs 1", 2, "once, or once for each"),
        ("a b --average soon", 2, "like 2s"),
        ("a b --position 1,2", 2, "neither degrees"),
        ("a b --scheduler threads", 2, "needs -o"),
        ("a b -o x.fil", 1, "'uvh5'"),
        ("a b -o x.h5 --plot x.xyz", 1, "extension"),
        ("a b -o x.uvh5 --position 1,2,3 --position 1,2,3", 1, "same position"),
        ("a b -o x.uvh5 --inputs 0 --inputs 0,1", 1, "all antennas have one feed"),
        ("a b -o x.uvh5 --polarization X,Y --polarization L,R", 1, "all have the same"),
        ("a b -o x.uvh5 --phase-centre '1d 2d'", 1, "no delay was removed"),
        ("a b -o x.uvh5 --average 1", 1, "Average more"),
    ],
)
def test_mistakes(run, tmp_path, line, status, words):
    assert words in run(f"{line} {CLOCKS} --factor 4", status).err
    assert not list(tmp_path.glob("x*"))


def test_what_cannot_be_written(stations, tmp_path):
    inverses = opened(stations, "ab")
    both = ipfb.Correlate(inverses, 4, average=100)
    for name, options in ("x.fil", {}), ("x.dada", {}), ("x.h5", {"average": 2}):
        with pytest.raises(ValueError, match="written as they are"):
            ipfb.write(both, tmp_path / name, **options)
    with pytest.raises(ValueError, match="holds visibilities"):
        ipfb.write(inverses[0], tmp_path / "x.uvh5")
    with pytest.raises(ValueError, match="all these visibilities"):
        ipfb.find_fringes(both, ipfb.write(both, tmp_path / "x.h5", duration=2))
