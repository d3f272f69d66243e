"""The window that `check` suggests, on noise from banks that it is not told."""

import json
import runpy
from pathlib import Path

import astropy.units as u
import builders
import numpy as np
import pytest
from reference import noise

import baseband_ipfb as ipfb
from baseband_ipfb import PFB
from baseband_ipfb.cli import main

NFFT = 64
TRIALS = runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "windows.py")


def recorded(ntap, taper, scale=1, offset=0, count=8000):
    """Return 8-bit spectra of noise, ``(time, 2, 32)``."""
    x = np.random.default_rng(ntap).standard_normal((2, count, NFFT), "f4")
    inputs = [TRIALS["record"](each, 8, ntap, taper, scale, offset) for each in x]
    return np.stack(inputs, axis=1)[..., :-1].astype(complex)


@pytest.fixture(scope="module")
def blackman():
    return recorded(4, "blackman")


@pytest.mark.filterwarnings("ignore:.*does not fit this bank")
@pytest.mark.parametrize("seed", [0, 3, 5, 6])
def test_the_suggestion_inverts_as_well_as_the_true_window(seed):
    errors = TRIALS["trial"](seed, nfft=128, count=8192)
    assert errors.suggested <= 1.1 * errors.guessed
    assert errors.suggested <= 1.2 * errors.true


@pytest.mark.parametrize("guess", [3, 4])
def test_the_parity_of_the_taps_comes_from_the_neighbours(blackman, guess):
    found = ipfb.check(blackman, PFB(NFFT, guess))
    assert (found.window_fits, found.neighbours) == (False, True)
    assert (found.unknown_phases, found.unhealthy) == (False, {})
    assert found.pfb == PFB(NFFT, 4, taper="blackman")


def test_the_first_read_suspects_the_taps_before_the_phases(blackman):
    with pytest.warns(UserWarning, match="one tap more or fewer"):
        ipfb.InversePFB(blackman, PFB(NFFT, 3)).read(1)


def test_a_narrow_window_is_not_blamed_on_the_channels_or_the_inputs():
    found = ipfb.check(recorded(8, "hann", 0.7), PFB(NFFT))
    assert (found.window_fits, found.neighbours, found.unhealthy) == (False, None, {})
    assert (found.ntap, found.taper, found.sinc_scale) == (8, "hann", 0.7)


@pytest.mark.parametrize("share", [0.2, 0.5])
def test_added_noise_is_not_taken_for_another_window(blackman, rng, share):
    added = blackman.std() * np.sqrt(share / (1 - share))
    given = PFB(NFFT, 4, taper="blackman")
    found = ipfb.check(blackman + added * noise(rng, blackman.shape, True), given)
    assert (found.window_fits, found.pfb, found.neighbours) == (True, given, True)
    assert share < 0.3 or found.added_noise == pytest.approx(share, abs=0.03)


def test_windows_that_noise_cannot_tell_apart_are_named(blackman):
    given = PFB(NFFT, 4, taper=("kaiser", 8))
    found = ipfb.check(blackman[:500], given)
    assert (found.window_fits, found.pfb, found.pfb_flags) == (True, given, None)
    assert "cannot tell it from" in str(found)
    assert "4 taps, blackman, sinc scale 1" in found.alike


def test_unrelated_spectra_get_no_window_and_no_blame(blackman, rng):
    found = ipfb.check(rng.permutation(blackman), PFB(NFFT))
    assert (found.window_fits, found.pfb, found.neighbours) == (False, None, None)
    assert "none of the usual windows" in str(found)


def test_channels_are_blamed_once_their_window_is_known(blackman, rng):
    found = ipfb.check(blackman[..., rng.permutation(32)], PFB(NFFT, 8))
    assert (found.window_fits, found.ntap, found.neighbours) == (False, 4, False)


@pytest.mark.parametrize(
    ("ntap", "taper", "offset"),
    [(4, ("kaiser", 0.5), 0), (5, "flattop", 0.5)],
)
def test_the_command_takes_back_what_it_suggests(tmp_path, capsys, ntap, taper, offset):
    spectra = recorded(ntap, taper, offset=offset)
    path = builders.save(tmp_path / "a.dada", builders.dada(spectra))
    command = ["check", str(path), "--json"]
    assert main([*command, "--nfft", "64", "--ntap", "12"]) == 3
    first = json.loads(capsys.readouterr().out)
    assert main([*command, *first["pfb_flags"].split()]) == 0
    second = json.loads(capsys.readouterr().out)
    assert (second["window_fits"], second["pfb_flags"]) == (True, None)
    keys = "taper", "sinc_scale", "sinc_offset"
    window = PFB(NFFT, second["ntap"], **{k: _as_given(second[k]) for k in keys}).window
    true = PFB(NFFT, ntap, taper=taper, sinc_offset=offset).window
    np.testing.assert_allclose(window, true, atol=0.02)


def test_the_report_speaks_in_flags(tmp_path, capsys, blackman, rng):
    parts = blackman * np.exp(2j * np.pi * rng.random(32))
    parts.view(float).round().clip(-127, 127).astype("i1").tofile(tmp_path / "a.bin")
    layout = "--raw-format binary --raw-dtype int8 --raw-shape 2,32 --sample-rate 1MHz"
    assert (
        main(["check", str(tmp_path / "a.bin"), *layout.split(), "--nfft", "64"]) == 3
    )
    report = capsys.readouterr().out
    assert "with --nfft 64 --ntap 4 --taper " in report
    # Without the neighbours' phases, Kaiser's taper may be best and the true one alike.
    assert "4 taps, blackman, sinc scale 1" in report
    assert "UNKNOWN PHASES; use --gain auto" in report


def _as_given(value):
    return tuple(value) if isinstance(value, list) else value


def test_the_suggestion_keeps_the_rest_of_the_bank(blackman):
    given = PFB.preset("chime", nfft=NFFT, frequency=900 * u.MHz)
    found = ipfb.check(blackman, given, conjugate=False)
    assert found.pfb == PFB.preset(
        "chime", nfft=NFFT, taper="blackman", frequency=900 * u.MHz
    )
    assert found.pfb.instrument == given.instrument
    assert found.pfb_flags == (
        "--pfb chime --nfft 64 --ntap 4 --taper blackman --sinc-scale 1 --sinc-offset 0 "
        "--frequency 900.0MHz"
    )


@pytest.mark.filterwarnings("ignore:.*not every port has")
@pytest.mark.parametrize(
    ("given", "fits"),
    [(PFB.preset("lofar"), True), (PFB(1024, 22, taper="hann"), False)],
)
def test_lofars_window_is_its_table(data, given, fits):
    port = next((data / "lofar_udp").glob("udp_16131*"))
    found = ipfb.check(port, given, channels=range(134, 256))
    assert (found.window_fits, found.neighbours) == (fits, True)
    assert (found.pfb, found.ntap) == (PFB.preset("lofar"), 16)
    assert 0.9 < found.sinc_scale < 1.1  # That of the nearest windowed sinc.
    assert found.pfb_flags == (None if fits else "--pfb lofar")
