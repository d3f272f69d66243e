"""Recordings with several runs of channels, several bands, and repeated options."""

import json
from pathlib import Path

import astropy.units as u
import builders
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import baseband_ipfb as ipfb
from baseband_ipfb import plots
from baseband_ipfb.cli import main

BINS = np.r_[300:306, 900, 1834:1841]
#: Of a channel, in MHz.
WIDTH = 250 / 4096
NAME = f"{builders.UNIX}.raw"

pytestmark = pytest.mark.filterwarnings("ignore:.*does not fit this bank")


@pytest.fixture
def run(rng, tmp_path, monkeypatch, capsys):
    """Run a command on a file with those bins, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    builders.save(
        Path(NAME), builders.albatros(builders.counts(rng, (200, 2, 14)), BINS)
    )

    def command(line, status=0):
        name, *rest = line.split()
        assert main([name, NAME, "--pfb", "albatros", *rest]) == status
        return capsys.readouterr()

    return command


def test_info_lists_the_runs(run):
    found = json.loads(run("info --json").out)
    assert found["runs_bins"] == [[300, 305], [900, 900], [1834, 1840]]
    assert_allclose(found["runs_mhz"], WIDTH * np.array(found["runs_bins"]))


def test_all_bands_are_kept(run):
    bands = "--band 112MHz 112.1MHz --band 18.3MHz 18.4MHz --band 18.35MHz 18.45MHz"
    found = json.loads(run(f"info --json {bands}").out)
    assert found["runs_bins"] == [[300, 302], [1835, 1837]]
    run(f"rechannelize {bands} --factor 2 --average all -o a.h5")
    with h5py.File("a.h5") as file:
        assert file["payload"].shape == (1, 12)
        expected = np.r_[599:605, 3669:3675] / 2 * WIDTH
        assert_allclose(file["frequency"], expected)
    assert "side by side" in run(f"rechannelize {bands} --factor 2 -o a.fil", 1).err
    assert (
        "'some' is not a number of spectra"
        in run("rechannelize --average some -o b.h5", 2).err
    )


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--inputs 0 --inputs 1", "--inputs is given 2 times"),
        ("--conjugate --no-conjugate", "--conjugate/--no-conjugate is given 2"),
        ("--json --json --inputs 0", None),
    ],
)
def test_a_dropped_value_is_pointed_out(run, flags, said):
    printed = run(f"info {flags}").err
    assert said in printed if said else not printed


def test_a_repeated_card_is_pointed_out(run):
    assert "--header A is given 2" in run("info --header A=1 --header a=2", 1).err


def test_plots_leave_gaps_empty(run):
    with ipfb.InversePFB(NAME, "albatros") as stream:
        figure = plots.before_and_after(stream, 2)
    plt.close(figure)
    for top, bottom, finer in zip(
        figure.axes[:2], figure.axes[2:4], (1, 2), strict=True
    ):
        x, y = top.lines[0].get_data()
        assert np.isfinite(y).sum() == finer * len(BINS)
        assert np.nanmax(np.diff(x)) == pytest.approx(WIDTH / finer)
        mesh = bottom.collections[0]
        widths = np.diff(mesh.get_coordinates()[0, :, 0])
        painted = ~np.ma.getmaskarray(mesh.get_array()).all(0)
        assert_allclose(widths[painted], np.full(finer * len(BINS), WIDTH / finer))


def test_a_list_of_bands_is_checked(run):
    with pytest.raises(ValueError, match="not all recorded"):
        ipfb.InversePFB(NAME, "albatros", band=[[18.3, 18.4], [200, 201]] * u.MHz)
