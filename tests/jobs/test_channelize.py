"""ipfb channelize, on baseband's sample recordings and on files that baseband writes."""

import shutil
from pathlib import Path

import astropy.units as u
import baseband
import baseband.data
import numpy as np
import pytest
from builders import START, opened, seconds
from numpy.testing import assert_allclose
from reference import forward

import baseband_ipfb as ipfb
from baseband_ipfb import PFB
from baseband_ipfb.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        capsys.readouterr()
        assert main(["channelize", *line.split()]) == status
        return capsys.readouterr()

    return command


@pytest.fixture
def raw(run, rng):
    """Eight-bit noise in raw.dada, from 1416 MHz down to 1400."""
    x = rng.normal(0, 20, (64 * 4003, 2)).round().clip(-127, 127)
    header = {"FREQ": 1408.0, "SOURCE": "Crab", "npol": 2, "nchan": 1, "bps": 8}
    with baseband.open(
        "raw.dada",
        "ws",
        format="dada",
        sample_rate=32 * u.MHz,
        time=START,
        complex_data=False,
        samples_per_frame=len(x),
        sideband=False,
        **header,
    ) as fw:
        fw.write(x)
    return x


def test_saved_samples_lower_the_error(run, raw):
    assert "4000 spectra of 2 inputs" in run("raw.dada --nfft 64 -o a.ipfb").out
    fh = baseband.open("a.ipfb")
    assert (fh.method, fh.source) == ("cg", "Crab")
    assert (fh.sample_rate, fh.frequency, fh.sideband) == (32 * u.MHz, 1416 * u.MHz, -1)
    assert seconds(fh.start_time) == pytest.approx(96 / 32e6, abs=1e-10)
    with_saved, without = (
        np.var(opened("a.ipfb", method=method).read() - raw[96:-96]) / raw.var()
        for method in ("cg", "wiener")
    )
    pfb, phi = PFB(64), PFB(64).phi(4)
    mask = ipfb.plan_prior(pfb, 0.03, phi=phi)
    predicted = ipfb.predicted_error(pfb, phi, 64, method="cg", mask=mask).mean()
    assert with_saved == pytest.approx(predicted, rel=0.1)
    assert with_saved < 0.85 * without


def test_successive_stretches_join(run, raw):
    common = "raw.dada --nfft 64 --bps 8 --inputs 1 -q"
    run(f"{common} --duration 3.001ms -o a.ipfb")
    run(f"{common} --start 3.001ms -o b.ipfb")
    spectra = ipfb.open_spectra(["b.ipfb", "a.ipfb"]).read()
    expected = forward(raw[:, 1], PFB(64).window)
    assert np.var(spectra - expected) < 3e-4 * np.var(expected)
    joined = opened(["b.ipfb", "a.ipfb"])
    assert np.var(joined.read() - raw[96:-96, 1]) < 1e-3 * raw.var()


@pytest.mark.parametrize(
    ("name", "flags", "options"),
    [
        (baseband.data.SAMPLE_DADA, "", {}),
        (baseband.data.SAMPLE_VDIF, "", {}),
        (
            baseband.data.SAMPLE_MARK5B,
            "--raw-option nchan=8 --raw-option ref_time=2014-06-01 --sample-rate 32MHz",
            {"nchan": 8, "kday": 56000, "sample_rate": 32 * u.MHz},
        ),
    ],
    ids=["complex DADA", "VDIF", "Mark 5B"],
)
def test_real_voltages_come_back(run, name, flags, options):
    run(f"{name} --nfft 32 --bps 8 --saved 0.1 {flags} -o a.ipfb")
    with baseband.open(name, "rs", **options) as fh:
        x = fh.read()
        fh.seek(48)
        back = baseband.open("a.ipfb")
        assert seconds(back.start_time, fh.time) == pytest.approx(0, abs=1e-10)
    assert np.var((back.read() - x[48:-48])[320:-320]) < 1e-3 * x.var()


def test_invalid_frames_are_reported(run):
    damaged = bytearray(Path(baseband.data.SAMPLE_VDIF).read_bytes())
    damaged[5032 + 3] |= 0x80
    Path("raw.vdif").write_bytes(damaged)
    assert "sample 0 is invalid" in run("raw.vdif --nfft 32 --strict -o a.ipfb", 1).err
    assert [path.name for path in Path().iterdir()] == ["raw.vdif"]
    assert "20000 samples are invalid" in run("raw.vdif --nfft 32 -o a.ipfb").err


def test_a_preset_lends_its_frequency_only_at_its_own_rate(run):
    shutil.copy(baseband.data.SAMPLE_VDIF, "raw.vdif")
    err = run("raw.vdif --pfb chime --saved 0 -o a.ipfb").err
    assert "sky frequency is left out" in err
    assert "left out the last 1088 samples" in err
    assert baseband.open("a.ipfb").pfb == PFB(2048)
    run("raw.vdif --pfb chime --saved 0 --frequency 1GHz --sideband lower -o b.ipfb")
    fh = baseband.open("b.ipfb")
    assert_allclose([fh.frequency.to_value(u.GHz), fh.sideband], [1, -1])


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("raw.dada -o a.ipfb", 2, "Describe the bank"),
        ("raw.dada --nfft 64 -o a.vdif", 2, "extension .ipfb"),
        ("raw.dada --nfft 64 --bps 3 -o a.ipfb", 1, "bps is 3"),
        ("raw.dada --nfft 64 --saved 3 -o a.ipfb", 1, "takes 0 to 1"),
        ("raw.dada --pfb mwa-fine -o a.ipfb", 1, "its samples are float32"),
        ("raw.dada --nfft 131072 --saved 0 -o a.ipfb", 1, "needs 524288"),
        ("raw.dada --nfft 64 --polarization X -o a.ipfb", 1, "a label for each"),
        ("raw.dada --nfft 64 --raw-option nchan -o a.ipfb", 2, "KEY=VALUE"),
        ("raw.dada --nfft 64 --inputs 5 -o a.ipfb", 1, "baseband cannot read it"),
        ("none.dada --nfft 64 -o a.ipfb", 1, "No such file"),
    ],
)
def test_mistakes_leave_nothing(run, raw, line, status, message):
    assert message in run(line, status).err
    assert [path.name for path in Path().iterdir()] == ["raw.dada"]


def test_it_replaces_nothing_unasked_and_never_its_input(run, raw):
    run("raw.dada --nfft 64 --saved 0 -o a.ipfb")
    assert "it exists" in run("raw.dada --nfft 64 --saved 0 -o a.ipfb", 1).err
    assert (
        "being read" in run("a.ipfb --nfft 32 --saved 0 --overwrite -o a.ipfb", 1).err
    )
