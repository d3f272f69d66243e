"""Bright lines in channels that the recorder brought to one power."""

import builders
import numpy as np
import pytest
from reference import noise

import baseband_ipfb as ipfb
from baseband_ipfb import PFB
from baseband_ipfb.cli import main

BANK, FACTOR = PFB(32, complex_input=True), 64


def sky(rng, place, power, count=4096, nfft=32):
    """Return spectra of unit noise, and of a line of this power at this bin."""
    n = np.arange(nfft * (count + 3))
    window = PFB(nfft).window / np.sqrt((PFB(nfft).window ** 2).sum())
    line = power**0.5 / window.sum() * np.exp(2j * np.pi * place * n / nfft)
    frames = (noise(rng, len(n), True) + line).reshape(-1, nfft)
    return np.fft.fft(sum(frames[t:][:count] * window[t] for t in range(4)))[:, None]


def recorded(spectra, bps, level=True):
    """Return whole numbers, and the gain that each channel was given."""
    gain = np.mean(abs(spectra) ** 2, 0) ** -0.5 if level else 1
    parts = (gain * spectra).view(float)
    parts = np.sign(parts) if bps == 1 else np.rint(4 * parts).clip(-7, 7)
    return parts.view(complex), gain


def line_and_ghost(spectra, place, **options):
    stream = ipfb.InversePFB(spectra, BANK, **options)
    power = (abs(ipfb.Rechannelize(stream, FACTOR, flatten=True).read()) ** 2).mean(0)
    power = power.ravel() / np.median(power)
    at = power[round((place + 16) * FACTOR) + FACTOR * np.arange(-2, 3)]
    return at[2], np.delete(at, 2).max()


@pytest.mark.parametrize(("bps", "place"), [(1, 10.3125), (4, 10.3125), (4, 5.578125)])
def test_the_gain_from_check_removes_the_ghost(rng, bps, place):
    spectra, gain = recorded(sky(rng, place, 100), bps)
    with pytest.warns(UserWarning, match=rf"levelled.*bin .*{round(place)}.*gain="):
        line, ghost = line_and_ghost(spectra, place)
    assert ghost > 0.05 * line
    found = ipfb.check(spectra, BANK)
    assert round(place) in found.levelled
    assert found.bright[0][0] == round(place)
    assert "GHOSTS" in str(found)
    line, ghost = line_and_ghost(spectra, place, gain=found.gain)
    # One bit also distorts the line, which no gain undoes.
    assert ghost < (0.002 if bps > 1 else 0.01) * line
    if bps > 1:
        assert np.array(found.gain) == pytest.approx(gain, rel=0.1)


@pytest.mark.parametrize("count", [32, 50, 300])
@pytest.mark.parametrize("bps", [1, 4])
def test_noise_is_not_taken_for_a_line(rng, bps, count):
    spectra, _ = recorded(sky(rng, 0, 0, count, 512), bps)
    found = ipfb.check(spectra, PFB(512, complex_input=True))
    assert (found.levelled, found.gain) == ([], None)


@pytest.mark.parametrize("power", [1.2, 3, 100])
def test_a_line_that_kept_its_power_is_not_reported(rng, power):
    spectra, _ = recorded(sky(rng, 10.3125, power, 1024) / 2, 4, level=False)
    assert ipfb.check(spectra, BANK).levelled == []


def test_the_command_saves_the_gain(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    spectra, _ = recorded(sky(rng, 10.3125, 100, 1000)[..., :24].repeat(2, 1), 4)
    name = tmp_path / f"{builders.UNIX}.raw"
    builders.save(name, builders.albatros(spectra, np.arange(320, 344)))
    common = [str(name), "--pfb", "albatros"]
    assert main(["invert", *common, "-o", "a.npy"]) == 0
    assert "levelled" in capsys.readouterr().err
    assert main(["check", *common, "--save-gain", "gain.npy"]) == 0
    assert main(["invert", *common, "--gain", "gain.npy", "-o", "b.npy"]) == 0
    assert not capsys.readouterr().err
