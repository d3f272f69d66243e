"""Reading ALBATROS, LOFAR and CHIME/FRB files."""

import astropy.units as u
import builders
import numpy as np
import pytest
from builders import START, UNIX, counts, opened, save, seconds
from numpy.testing import assert_allclose, assert_array_equal

import baseband_ipfb as ipfb
from baseband_ipfb import open_spectra

CHANNELS = [500, 501, 502, 503, 1834, 1835, 1836, 1837]


@pytest.mark.parametrize(
    "stem", ["legacy_1bit", "legacy_2bit", "legacy_4bit", "v1_1bit", "v1_4bit"]
)
def test_albatros_golden_values(data, stem):
    folder = data / "albatros_synthetic"
    with np.load(folder / "decoded_by_albatros_reader.npz") as golden:
        expected = np.insert(golden[stem].swapaxes(1, 2), [10] * 5, np.nan, axis=0)
    fh = open_spectra(folder / f"{stem}.raw", "albatros", start_time=START)
    assert_array_equal(fh.read(), expected)
    assert_allclose(fh.frequency.to_value(u.MHz), np.multiply(CHANNELS, 250 / 4096))
    inverse = opened(folder / f"{stem}.raw", "albatros", start_time=START, verify=False)
    assert np.isfinite(inverse.read()).all()
    assert seconds(inverse.stop_time) == pytest.approx(25 * 16.384e-6)


def test_albatros_counters_wrap_and_join_files(rng, tmp_path):
    spectra = counts(rng, (300, 2, 8))
    header, *packets = builders.albatros(spectra, CHANNELS, first=2**32 - 52)
    del packets[20:24]
    # The name is only good to a second, so the counter must place the second file.
    paths = [
        save(tmp_path / f"{UNIX + 1}.raw", [header, *packets[20:]]),
        save(tmp_path / f"{UNIX}.raw", [header, *packets[:20]]),
    ]
    spectra[100:120] = np.nan
    fh = open_spectra(paths)
    assert_array_equal(fh.read(), spectra)
    assert seconds(fh.start_time) == pytest.approx(0, abs=1e-11)
    with (
        pytest.warns(match="its name"),
        pytest.raises(ValueError, match="separate runs"),
    ):
        open_spectra([paths[1], paths[0].rename(tmp_path / f"{UNIX + 999}.raw")])


@builders.random_numbers
def test_albatros_gains_come_from_the_header(rng, tmp_path):
    spectra, gain = (
        counts(rng, (100, 2, 8)),
        np.array([[1, 2, 2, 4, 2, 1, 2, 2], [2] * 8]),
    )
    path = save(
        tmp_path / "a.raw", builders.albatros(spectra, CHANNELS, gain=1024 * gain)
    )
    options = {"channels": CHANNELS, "phi": 0.1}
    for given, undone in ((None, 2 / gain), (1, 1)):
        expected = ipfb.invert(spectra * undone, "albatros", **options)
        assert_allclose(
            opened(path, "albatros", phi=0.1, gain=given).read(), expected, atol=1e-6
        )


def test_albatros_without_a_time(rng, tmp_path):
    path = save(
        tmp_path / "a.raw", builders.albatros(counts(rng, (20, 2, 8)), CHANNELS, unix=0)
    )
    with pytest.raises(ValueError, match="Pass start_time"):
        open_spectra(path)
    with pytest.raises(ValueError, match=r"4096 points, but pfb is .*2048"):
        opened(path, ipfb.PFB(2048), start_time=START)


def test_lofar_ports_are_joined_and_aligned(rng, tmp_path):
    spectra = counts(rng, (320, 2, 9))
    ports = [
        builders.lofar(spectra[..., 3 * i : 3 * i + 3], board=i, first=32)
        for i in range(3)
    ]
    del ports[0][0], ports[1][7], ports[2][-2:]
    paths = [
        save(tmp_path / name, port) for name, port in zip("cab", ports, strict=True)
    ]
    spectra[112:128, :, 3:6] = np.nan
    with pytest.warns(UserWarning, match="16 spectra at the start and 32 at the end"):
        fh = open_spectra(sorted(paths))
    assert_array_equal(fh.read(), spectra[16:-32])
    assert seconds(fh.start_time) == pytest.approx(48 * 5.12e-6, abs=1e-10)
    with pytest.raises(ValueError, match=r"3 channels.*channels=range\(3\)"):
        opened(paths[0], "lofar")


@pytest.mark.parametrize("conjugate_beamform", [0, 1])
def test_chime_frb_channels_are_aligned(rng, tmp_path, conjugate_beamform):
    spectra, channels, delays = (
        counts(rng, (130, 2, 4)),
        [700, 701, 702, 705],
        [0, 4, 9, 30],
    )
    stored = spectra if conjugate_beamform else spectra.conj()
    path = builders.chime_frb(
        tmp_path / "a.h5", stored, channels, delays, 100, conjugate_beamform
    )
    for k, delay in enumerate(delays):
        spectra[:delay, :, k] = spectra[delay + 100 :, :, k] = np.nan
    fh = open_spectra(path)
    assert_array_equal(fh.read(), spectra)
    assert (fh.frequency[0], fh.sideband) == (526.5625 * u.MHz, -1)
    inverse = opened(path, "chime", verify=False)
    assert seconds(inverse.start_time) == pytest.approx(0.25, abs=1e-10)
    assert_array_equal(inverse.read(), ipfb.invert(spectra, "chime", channels=channels))
