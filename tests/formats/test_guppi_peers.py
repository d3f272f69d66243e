"""Our GUPPI reader beside setigen's writer and blimpy's reader."""

import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reading import read, strongest_frequency
from recorders import hpguppi, noise, save

import baseband_ipfb as ipfb

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    setigen = pytest.importorskip("setigen")
    blimpy = pytest.importorskip("blimpy")

NFFT, NTAP, RATE = 64, 8, 64e6
BANK = ipfb.PFB(NFFT, NTAP, sinc_offset=0.5)


def template():
    """setigen's usual cards. Its 2.7 wheel has them where it does not look itself."""
    name = next(Path(setigen.__file__).parent.rglob("header_template.txt"))
    lines = name.read_text().splitlines()
    return {line[:8].strip(): line[9:].strip() for line in lines if "=" in line}


def record(folder, tone, ascending=True, npol=2, bits=8, nants=1, cards=None):
    """Two files of two blocks of 256 spectra. Only the last antenna has the tone."""
    voltage = setigen.voltage
    setup = {
        "sample_rate": RATE,
        "fch1": 1000 * u.MHz,
        "ascending": ascending,
        "num_pols": npol,
        "seed": 1,
    }
    if nants == 1:
        source = voltage.Antenna(**setup)
        antennas = [source]
    else:
        source = voltage.MultiAntennaArray(nants, delays=[0] * nants, **setup)
        antennas = source.antennas
    for antenna in antennas:
        for stream in antenna.streams:
            stream.add_noise(0, 1)
    antennas[-1].x.add_constant_signal(tone * u.MHz, 0, 0.2)
    backend = voltage.RawVoltageBackend(
        source,
        voltage.RealQuantizer(),
        voltage.PolyphaseFilterbank(NTAP, NFFT),
        voltage.ComplexQuantizer(target_fwhm=32 if bits == 8 else 5, num_bits=bits),
        start_chan=8,
        num_chans=16,
        block_size=256 * 16 * nants * npol * bits // 4,
        blocks_per_file=2,
        num_subblocks=1,
    )
    backend.record(
        str(folder / "tone"),
        num_blocks=4,
        length_mode="num_blocks",
        header_dict=template() if cards is None else cards,
        load_template=False,
        verbose=False,
    )
    return sorted(folder.glob("tone.*.raw"))


@pytest.mark.parametrize("ascending", [True, False])
@pytest.mark.parametrize(
    ("npol", "bits", "nants"), [(2, 8, 1), (1, 8, 1), (2, 4, 1), (2, 8, 3)]
)
def test_tone_comes_out_at_its_frequency(tmp_path, ascending, npol, bits, nants):
    tone = 1013.4 if ascending else 986.6
    names = record(tmp_path, tone, ascending, npol, bits, nants)
    assert read(names).values.shape == (1024, nants * npol, 16)
    with ipfb.InversePFB(names, BANK, squeeze=False, subset=nants - 1) as fh:
        resolution = RATE / NFFT / 1024 / 1e6
        assert strongest_frequency(fh) == pytest.approx(tone, abs=resolution / 2)


@pytest.mark.parametrize("extra", range(32))
def test_headers_of_every_length(tmp_path, extra):
    """setigen pads a header that already fills 512-byte sectors with one more."""
    cards = template() | {f"EXTRA{k}": k for k in range(extra)}
    names = record(tmp_path, 1013.4, cards=cards)
    assert np.isfinite(read(names).values).sum() == 1024 * 2 * 16


def test_without_the_template_there_is_no_time(tmp_path):
    names = record(tmp_path, 1013.4, cards={})
    with pytest.warns(UserWarning, match="start_time"):
        found = strongest_frequency(ipfb.InversePFB(names, BANK))
    assert found == pytest.approx(1013.4, abs=5e-4)


def test_later_file_starts_later(tmp_path):
    first, second = map(read, record(tmp_path, 1013.4))
    assert second.seconds_after(first.start) == pytest.approx(512e-6, abs=1e-10)


def test_values_are_blimpys(tmp_path):
    name = save(tmp_path / "a.raw", hpguppi.green_bank(noise((256, 2, 8)), 128))
    theirs = blimpy.GuppiRaw(str(name))
    with theirs.file_obj:
        blocks = [theirs.read_next_data_block()[1].copy() for _ in range(2)]
    assert_array_equal(read(name).values, np.hstack(blocks).transpose(1, 2, 0))
