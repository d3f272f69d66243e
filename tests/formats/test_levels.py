"""Zeros, offsets, coarse values and sick inputs, whatever format or door they come by."""

import astropy.units as u
import builders
import decoders
import numpy as np
import pytest
from builders import counts, opened, save
from numpy.testing import assert_array_equal
from reference import forward, noise, rounded

import baseband_ipfb as ipfb
from baseband_ipfb import PFB, InversePFB, MissingDataWarning

WRITERS = {
    "vdif": (lambda z: builders.vdif(z, chime=False), {"sample_rate": 390625 * u.Hz}),
    "guppi": (lambda z: builders.guppi(z, 128), {}),
    "dada": (builders.dada, {}),
    "meerkat": (lambda z: builders.dada(z, INSTRUMENT="MKBF"), {}),
    "albatros": (lambda z: builders.albatros(z, range(32), per_packet=4), {}),
    "lofar": (builders.lofar, {}),
}


def spectra_of(rng, count, ninput, rms, pfb=None):
    pfb = pfb or PFB(64)
    spectra = forward(
        noise(rng, ((count + pfb.ntap - 1) * pfb.nfft, ninput)), pfb.window
    )
    return spectra[..., :-1] * np.reshape(rms, (-1, 1)) / spectra.real.std()


def lost_in(stream):
    return np.isnan(stream.read()).all(2)


@pytest.mark.parametrize("format", WRITERS)
def test_runs_of_zero_spectra_are_lost(rng, tmp_path, format):
    spectra, expected = counts(rng, (512, 2, 32)), np.zeros((512, 2), bool)
    expected[:3] = expected[100:102, 0] = expected[200:400, 1] = True
    spectra[expected] = spectra[..., 9] = 0
    build, options = WRITERS[format]
    path = save(tmp_path / f"{builders.UNIX}.raw", build(spectra))
    assert_array_equal(lost_in(ipfb.open_spectra(path, **options)), expected)
    dead = ipfb.open_spectra(path, subset=(slice(None), [9]), **options)
    assert_array_equal(lost_in(dead), expected)


def test_they_are_lost_through_basebands_reader_too(rng, tmp_path):
    spectra = counts(rng, (512, 2, 32))
    spectra[100:200, 1] = 0
    with (
        save(tmp_path / "a", builders.guppi(spectra, 128)).open("rb") as file,
        ipfb.open_spectra(file, raw_format="guppi", raw_options={"verify": True}) as fh,
    ):
        assert_array_equal(lost_in(fh), ~spectra.any(2))
    assert not lost_in(ipfb.open_spectra(spectra)).any()


def test_zeros_that_weak_noise_explains_are_data(rng, tmp_path):
    spectra = counts(rng, (4096, 2, 8), rms=0.25)
    assert (~spectra.any(2)).mean() > 0.3
    path = save(tmp_path / "a.dada", builders.dada(spectra))
    assert_array_equal(ipfb.open_spectra(path).read(), spectra)


def test_vdif_flags_zeros_and_is_written_despite_a_dead_input(rng, tmp_path):
    spectra = builders.recorded(rng, 1000, 2)
    spectra[400:600, 0] = spectra[:, 1] = 0
    fh = opened(save(tmp_path / "in", builders.vdif(spectra)), "chime")
    with pytest.warns(MissingDataWarning):
        ipfb.write(
            fh,
            tmp_path / "a.vdif",
            bands=(600, 616) * u.MHz,
            samples_per_frame=4096 * 25 // 32,
        )
    flagged = np.isnan(decoders.vdif(tmp_path / "a.vdif").data).mean(0).ravel()
    assert flagged == pytest.approx([0.2, 1], abs=0.05)


@pytest.mark.parametrize("shared", [True, False])
def test_an_offset_in_the_channels_is_reported(rng, shared):
    spectra = spectra_of(rng, 2000, 2, 2)
    assert ipfb.check(spectra, PFB(64)).offset == [0, 0]
    spectra[:, 1] += 0.5**0.5 * np.exp(1j * (1 if shared else 7 * rng.random(32)))
    found = ipfb.check(spectra, PFB(64))
    assert found.offset == pytest.approx([0, 0.25], abs=0.02)
    assert (found.window_fits, found.neighbours) == (True, True)
    assert "FALSE LINE" in str(found)
    with pytest.warns(UserWarning, match=r"constant offset, 0.2\d times"):
        InversePFB(spectra, PFB(64)).read(1)


@pytest.mark.parametrize("method", [None, "wiener"])
@pytest.mark.parametrize(
    "door", ["array", "scaled", "gains", "stream", "8 bits", "2 bits"]
)
def test_coarse_values_show_their_noise_by_any_door(rng, tmp_path, door, method):
    pfb = PFB.preset("ata", nfft=64)  # Its nominal depth is 8 bits.
    parts = spectra_of(rng, 1000, 2, 1).view(float)
    signs = np.sign(parts).view(complex)
    signs[:20] = np.nan if door == "array" else signs[:20]
    ih = {
        "array": signs,
        "scaled": 0.37 * signs,
        "gains": signs * np.linspace(1, 1.2, 32),
        "stream": builders.stream(signs, 1 * u.MHz),
        "8 bits": save(tmp_path / "a", builders.dada(12 * np.nan_to_num(signs))),
        "2 bits": (np.sign(parts) * np.where(abs(parts) > 1, 3, 1)).view(complex),
    }[door]
    expected = pfb.phi(2 if door == "2 bits" else 1)
    assert InversePFB(ih, pfb, method=method).phi == pytest.approx(expected, rel=0.02)


def test_the_bank_is_judged_on_the_healthy_inputs(rng):
    spectra = spectra_of(rng, 400, 8, [0.15, 0, 9, 9, 9, 2.5, 2, 2.5])
    spectra[:, 2:5] = np.roll(spectra[:, 2:5].view(float), 5).view(complex) * (
        -1
    ) ** np.arange(32)
    spectra[:, 6] = spectra[0, 6]
    found = ipfb.check(spectra := rounded(spectra, 1), PFB(64))
    assert (found.window_fits, found.neighbours, found.dead) == (True, True, [])
    sick = {0: "dead", 1: "dead", 6: "not noise"} | dict.fromkeys(
        [2, 3, 4], "overdriven"
    )
    assert found.unhealthy == sick
    assert "overdriven   3 of the inputs: 2 3 4" in str(found)
    assert np.isfinite(InversePFB(spectra, PFB(64)).read()).all()  # With no warning.
