"""From stations that share no clock to an image, and from two dumps to a burst's delay."""

import shlex
from itertools import combinations

import astropy.units as u
import campaigns
import h5py
import matplotlib.pyplot as plt
import numpy as np
import observatory
import pytest
from astropy.table import Table
from builders import START
from numpy.testing import assert_allclose
from observatory import CAS_A, opened

import baseband_ipfb as ipfb
from baseband_ipfb.cli import main
from baseband_ipfb.jobs import clocks
from baseband_ipfb.solvers.fringe import Search
from baseband_ipfb.solvers.global_fringe import GlobalFit
from baseband_ipfb.solvers.lags import LagSearch


@pytest.fixture(scope="module")
def array(tmp_path_factory):
    """Four stations with Cas A and a second source, and a fifth that sees nothing."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("array")
    *stations, deaf = observatory.stations(rng, 5, 0.03)
    sources = [(CAS_A, 0.3), (campaigns.SECOND, 0.1)]
    folders = observatory.observe(
        rng, folder, stations, sources, campaigns.SCIENCE, 0.25
    )
    return stations, folders + observatory.observe(
        rng, folder, [deaf], [], campaigns.SCIENCE, 0.25
    )


@pytest.fixture(scope="module")
def table(array):
    with pytest.warns(UserWarning, match="No fringe was found for s4,"):
        return ipfb.find_clocks(opened(array[1]), track=CAS_A)


def test_clocks_are_true_and_a_deaf_station_gets_none(array, table):
    assert table["station"].tolist() == ["s0", "s1", "s2", "s3"]
    errors, stated = campaigns.clock_errors(table, array[0])
    # The second source pulls them further than the noise does, and the stated errors say so.
    assert abs(errors / stated).max() < 4
    assert (abs(errors).max(0) < [40e-9, 3e-9, 3 / 360]).all()
    with pytest.raises(ValueError, match="no clock for s4"):
        ipfb.Correlate(opened(array[1]), 16, clocks=table)
    with pytest.raises(ValueError, match="No station has a fringe with the first, s4"):
        ipfb.find_clocks(opened(array[1][:2:-1]), search=1 * u.ms)


def test_two_commands_give_an_image(array, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    both = [*map(str, array[1][:4]), "--track", CAS_A.to_string("hmsdms")]
    both += ["--counter-start", START.isot, "--polarization", "X,Y"]
    assert (
        main(["clocks", *both, *shlex.split("-o c.ecsv --plot c.png --search 50ms")])
        == 0
    )
    assert (
        "delay_error" in capsys.readouterr().out and plt.imread("c.png").shape[0] == 600
    )
    line = "--inputs 0 --factor 16 --average 45ms --clocks c.ecsv --correct-quantization -o i.uvh5"
    assert main(["correlate", *both, *shlex.split(line)]) == 0
    assert "unprojected" not in capsys.readouterr().err
    worst, _, fluxes = campaigns.imaged("i.uvh5", array[0], 1 / 3)
    assert worst < 5
    assert_allclose(fluxes, [0.3, 0.1], rtol=0.07)
    with h5py.File("i.uvh5") as file:
        assert_allclose(file["quantization"][0, 1:3], [0.98, 0.77], atol=0.012)
        assert_allclose(file["quantization"][2, 2], 0.62, atol=0.012)


def test_a_table_is_refined_and_serves_some_of_its_stations(array, table):
    rough = table["station", "delay"]
    rough["delay"] = rough["delay"].value.round(-1) * u.us
    some = [array[1][3], array[1][1]]
    refined = ipfb.find_clocks(opened(some), track=CAS_A, clocks=rough)
    assert_allclose(
        np.diff(refined["delay"]), np.diff(table["delay"][[3, 1]]), atol=0.1
    )
    [fringe] = ipfb.find_fringes(
        ipfb.Correlate(opened(some), 16, average=64, track=CAS_A, clocks=refined)
    )
    assert (
        abs(fringe.delay) < fringe.delay_error
        and abs(fringe.phase) < 2 * fringe.phase_error
    )


@pytest.mark.parametrize("start", [0.1 * u.s, START + 0.1 * u.s])
def test_clocks_are_found_in_part_of_the_time(array, table, start):
    part = {"start": start, "duration": 0.06 * u.s}
    found = ipfb.find_clocks(opened(array[1][:2]), track=CAS_A, clocks=table, **part)
    # The first two stations' data begin together, within their offset.
    assert_allclose((found["time"] - START).sec, 0.13, atol=0.031)
    assert_allclose(found["duration"], 0.06, atol=0.01)


def test_a_table_says_when_it_is_used_far_from_its_rows(array, table):
    stations = opened(array[1][:2])
    moved = table.copy()
    moved["time"] = moved["time"] - 1 * u.hour
    with pytest.warns(UserWarning, match=r"3\.6e\+03 s from its nearest row"):
        ipfb.Correlate(stations, 16, clocks=moved)
    moved = table.copy()
    moved["frequency"] += 100
    with pytest.warns(UserWarning, match="100 MHz from this band"):
        ipfb.Correlate(stations, 16, clocks=moved)
    for columns, words in [
        ({"delay": [0, 1]}, "has no unit"),
        ({"delay": [0, 1] * u.us, "rate": [0, 1] * u.ns / u.s}, "needs a time"),
        ({"delay": [0, 1] * u.us, "phase": [0, 1] * u.deg}, "no frequency"),
    ]:
        with pytest.raises(ValueError, match=words):
            ipfb.Correlate(
                stations, 16, clocks=Table({"station": ["s0", "s1"], **columns})
            )


def test_rows_follow_a_clock_that_wanders(rng, tmp_path, monkeypatch):
    """It leaves a straight line by over half a turn. The stations are aligned anew each time."""
    monkeypatch.setattr(clocks, "LARGEST_LAG", 0)
    pair = observatory.stations(rng, 2, 0.01)
    seen = pair, [(CAS_A, 0.5)], campaigns.SCIENCE, 0.8
    folders = observatory.observe(
        rng, tmp_path, *seen, wander=lambda n, t: n * 1.5e-7 * (t - 0.4) ** 2
    )
    table = ipfb.find_clocks(
        opened(folders), track=CAS_A, interval=0.1 * u.s, search=20 * u.ms
    )
    assert len(table) == 16
    values = ipfb.Correlate(
        opened(folders), 16, average=100, track=CAS_A, clocks=table
    ).read()
    assert abs(np.angle(values[1:-1, 1].sum(1), deg=True)).max() < 4


def test_a_satellite_gives_the_offsets_and_is_a_phase_centre(rng, tmp_path):
    from pyuvdata import UVData

    table, stations = campaigns.satellite_pass(rng, tmp_path, 3, 0.2, 0.02)
    errors, stated = campaigns.clock_errors(table, stations)
    assert len(errors) == 2 and abs(errors / stated).max() < 4
    assert (stated < 2 * campaigns.satellite_limits(table["duration"][0])).all()
    pair = opened([tmp_path / "s0", tmp_path / "s1"], satellite=True)
    followed = ipfb.Correlate(
        pair, 16, average=200, track=tmp_path / "polar.tle", clocks=table
    )
    with pytest.warns(UserWarning, match="missing|not labelled"):
        ipfb.write(followed, tmp_path / "pass.uvh5", resume=True)
    data = UVData.from_file(tmp_path / "pass.uvh5", strict_uvw_antpos_check=True)
    assert data.phase_center_catalog[0]["cat_name"] == "POLAR 1"
    # The wavefront's curvature, b²/2d, is up to 140 m on this baseline.
    places = (observatory.location(each.place) for each in stations[:2])
    late = observatory.satellite_delay(
        *places, type(START)(data.time_array[1:2], format="jd")
    )
    assert abs(data.uvw_array[1, 2] + late[0] * observatory.C) < 150


def test_a_second_source_hardly_pulls_the_clocks(rng):
    """It is a third as bright, and the first two stations cannot tell it from the first."""
    sky = 29.5e6 + 7630.0 * np.arange(96)
    search = Search(sky, 7630.0, 8, 1.0)
    late = np.array([0, 0.2, -13, -7.7, 5.1, 9.4, 14.6, -3.9]) * 1e-6 + 8.4e-9
    late[0] = 0
    baselines = {}
    for i, j in combinations(range(8), 2):
        true = 0.3 + 0.1 * np.exp(2j * np.pi * sky * (late[j] - late[i]))
        values = true + 0.01 * 2**0.5 * observatory.noise(rng, 8, 96)
        baselines[i, j] = values.astype("c8"), np.ones((8, 96), "f4")
    fits = GlobalFit(search, baselines, 1e-4).solve(8, None).values()
    turns = [fit.phase + fit.delay * (sky - fit.frequency) for fit, _ in fits]
    # That baseline is 19° out. At equal weights it would move each station by an eighth of that.
    assert (
        np.ptp(np.angle(np.exp(2j * np.pi * np.array(turns)), deg=True), 0).max() < 2.5
    )


def test_a_carrier_and_a_gap_give_no_lag(rng):
    sky, first, second = observatory.noise(rng, 3, 6000, 4)
    carrier = 5 * np.exp(0.7j * np.arange(6000))[:, None]
    for share, expected in (0, None), (0.5, -321):
        late = second + carrier + share * np.roll(sky, -321, 0)
        late[4000:] = 0
        lags = LagSearch(2500)
        lags.add((first + carrier + share * sky)[2500:3500], late)
        assert lags.lag == expected


@pytest.mark.parametrize("extra_dm", [0, 5 * campaigns.TEC_UNIT])
def test_a_gate_gives_a_bursts_delay(rng, tmp_path, extra_dm):
    ids, dm = (range(8, 200), 5) if extra_dm else (range(8, 40), 500)
    fringe, delay, ideal = campaigns.gated_burst(
        rng, tmp_path, ids, 4, 0.3, extra_dm, dm
    )
    assert abs(fringe.delay - delay * u.s) < 4 * fringe.delay_error
    # Four bits take 2% of the S/N, and the dump's ends up to 2%. Their noise is 1%.
    assert abs(fringe.snr / ideal[0] - 0.97) < 0.035
    if extra_dm:
        assert abs(fringe.dm - extra_dm) < 4 * fringe.dm_error
        stated = fringe.delay_error.to_value(u.s), fringe.dm_error
        assert (stated < 2 * campaigns.dispersed_limits(ids, 0.3)).all()
