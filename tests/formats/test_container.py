"""The .ipfb file, against a reader written from the manual's specification."""

import json
import struct
import zlib
from pathlib import Path

import astropy.units as u
import baseband
import numpy as np
import pytest
from builders import START, seconds
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward, mismatch, noise, posterior, stamped
from scenes import record

import baseband_ipfb as ipfb
from baseband_ipfb import PFB, MissingDataWarning

SKY = {"frequency": 300 * u.MHz, "sideband": -1}


def by_the_specification(raw):
    """Return the description, window, spectra, and x with NaN where it is not saved."""
    magic, crc, version, ntext, ntable = struct.unpack_from("<12s4I", raw)
    at = 28 + ntext + ntable
    assert (magic, version, crc) == (
        b"\x89IPFB\r\n\x1a\0\0\0\0",
        1,
        zlib.crc32(raw[16:at]),
    )
    keys = json.loads(raw[28 : 28 + ntext])
    nfft, ntap, bps, rows = (keys[key] for key in ("nfft", "ntap", "bps", "mask_rows"))
    window = np.frombuffer(raw, "<f8", ntap * nfft, 28 + ntext).reshape(ntap, nfft)
    bits = np.unpackbits(
        np.frombuffer(raw[28 + ntext + window.nbytes : at], "u1"), bitorder="little"
    )
    mask = (
        bits[: rows * nfft].reshape(rows, nfft) == 1
        if rows
        else np.zeros((1, nfft), bool)
    )
    ninput, parts = int(np.prod(keys["input_shape"])), 1 + keys["complex_input"]
    nchan = nfft if keys["complex_input"] else nfft // 2 + 1

    def take(dtype, *shape):
        nonlocal at
        values = np.frombuffer(raw, dtype, int(np.prod(shape)), at).reshape(shape)
        at += values.nbytes
        return values

    spectra, x, last = [], np.zeros((0, ninput)), False
    while not last:
        start, (crc, index, count, last) = at, take("<u4, <u8, <u4, <u4", 1)[0].tolist()
        frames = np.arange(count + ntap - 1)
        room = max(
            mask[(phase + frames) % len(mask)].sum() for phase in range(len(mask))
        )
        scale, step = take("<f4", ninput, nchan), take("<f4", ninput)
        saved = take("<i2", room, ninput, parts) @ [1, 1j][:parts] * step
        packed = take("u1", count, ninput, -(-2 * nchan * bps // 8))
        assert (crc, index) == (zlib.crc32(raw[start + 4 : at]), len(spectra))
        codes = (packed[..., None] >> np.arange(0, 8, bps) & 2**bps - 1).reshape(
            count, ninput, -1
        )
        half = 2 ** (bps - 1)
        levels = codes - half + 0.5 if bps < 4 else (codes + half) % 2**bps - half
        spectra.append(levels[..., : 2 * nchan].astype(float).view(complex) * scale)
        first = index * keys["spectra_per_block"]
        where = mask[(first + frames) % len(mask)].ravel()
        block = np.full((len(where), ninput), np.nan, saved.dtype)
        block[where] = saved[: where.sum()]
        x = np.vstack([x[: first * nfft], block])
    assert at == len(raw)
    return keys, window, np.vstack(spectra), x


@pytest.mark.parametrize("complex_input", [False, True])
@pytest.mark.parametrize(
    ("bps", "error"), [(1, 0.571), (2, 0.135), (4, 0.013), (8, 9e-5)]
)
def test_a_file_holds_what_the_specification_says(
    rng, tmp_path, complex_input, bps, error
):
    pfb, mask = (
        PFB(38, 5, complex_input=complex_input, **SKY),
        rng.random((7, 38)) < 0.05,
    )
    x = 1e3 * noise(rng, (38 * 554, 2), complex_input)
    path = record(tmp_path / "a.ipfb", x, pfb, bps=bps, prior=mask)
    keys, window, spectra, saved = by_the_specification(path.read_bytes())
    assert (keys["utc"], keys["sample_rate"], keys["frequency"]) == (
        "2024-03-01T12:00:00",
        [16000000, 1],
        3e8,
    )
    assert_array_equal(window, pfb.window)
    assert mismatch(spectra[..., 1:19], forward(x, window)[..., 1:19]) == pytest.approx(
        error, rel=0.2
    )
    where = np.resize(mask, len(x))
    assert_array_equal(np.isfinite(saved[:, 0]), where)
    assert_allclose(saved[where], x[where], atol=0.1)
    assert_allclose(ipfb.open_spectra(path).read(), spectra, rtol=1e-6)

    with baseband.open(path) as fh:
        assert (fh.method, fh.pfb, fh.bps) == ("cg", pfb, bps)
        assert (fh.sample_rate, fh.frequency, fh.sideband) == (
            16 * u.MHz,
            300 * u.MHz,
            -1,
        )
        assert seconds(fh.start_time) == pytest.approx(76 / 16e6, abs=1e-11)
        found, prior = fh.read(), ipfb.Prior(mask, saved[where])
        assert (
            mismatch(found, ipfb.invert(spectra, pfb, phi=fh.phi, prior=prior)) < 1e-9
        )
    expected = ipfb.predicted_error(pfb, pfb.phi(bps), 8, method="cg", mask=mask).mean()
    inner = slice(38 * 50, -38 * 50)
    assert mismatch(found[inner], stamped(x, window)[inner]) == pytest.approx(
        expected, rel=0.25
    )


def test_writes_of_any_size_give_the_same_file(rng, tmp_path):
    x, options = (
        noise(rng, 16 * 303),
        {"prior": np.eye(16, dtype=bool), "polarization": ["R"]},
    )
    whole = record(tmp_path / "a", x, PFB(16), **options)
    pieces = record(
        tmp_path / "b", x, PFB(16), [0, 1, 1, 17, 1648, 1664, 4000], **options
    )
    assert whole.read_bytes() == pieces.read_bytes()
    assert baseband.file_info(whole).format == "ipfb"
    assert baseband.open(whole).shape == (4800,)
    assert baseband.open(whole).polarization == "R"


def test_version_1_stays_readable():
    path = Path(__file__).parents[1] / "data" / "version1.ipfb"
    keys, window, spectra, saved = by_the_specification(path.read_bytes())
    n = np.arange(8 * 43)
    truth = np.stack([np.cos(0.01 * n**2), np.sin(0.02 * n**2)], axis=1)
    with baseband.open(path) as fh:
        found = fh.read()
        assert fh.start_time.isot == "2024-03-01T12:00:00.250000750"
        assert (fh.sample_rate, fh.frequency, fh.sideband) == (
            16 * u.MHz,
            300 * u.MHz,
            -1,
        )
        assert fh.polarization.tolist() == ["X", "Y"]
    assert mismatch(found, stamped(truth, window)) < 0.03
    known = np.nan_to_num(saved[:, 1])
    exact, _ = posterior(
        spectra[:, 1], window, keys["phi"], 1e9 * np.isfinite(saved[:, 1]), known
    )
    assert mismatch(found[:, 1], stamped(exact, window)) < 1e-8


@pytest.fixture
def path(rng, tmp_path):
    return record(
        tmp_path / "a.ipfb", noise(rng, 16 * 503), PFB(16), prior=np.eye(16, dtype=bool)
    )


@pytest.mark.parametrize("cut", [1, 500, 1166])
def test_a_cut_file_opens_up_to_its_last_whole_block(path, cut):
    expected = ipfb.open_spectra(path).read(400)
    path.write_bytes(path.read_bytes()[:-cut])
    with pytest.warns(UserWarning, match="cut short.*400 spectra"):
        assert_array_equal(ipfb.open_spectra(path).read(), expected)


def test_a_damaged_block_is_missing(path):
    expected, raw = baseband.open(path).read(), bytearray(path.read_bytes())
    raw[-3000] ^= 1
    path.write_bytes(raw)
    assert_array_equal(
        np.isnan(ipfb.open_spectra(path).read()[:, 0]), np.arange(500) // 100 == 2
    )
    with pytest.warns(MissingDataWarning):
        found = baseband.open(path).read()
    assert mismatch(found[:2000], expected[:2000]) < 1e-8
    assert mismatch(found[-2000:], expected[-2000:]) < 1e-8


def test_a_newer_version_is_refused_by_name(path):
    raw = path.read_bytes()
    path.write_bytes(raw[:16] + b"\2" + raw[17:])
    assert not baseband.file_info(path).readable
    with pytest.raises(ValueError, match=r"a\.ipfb: .*format version 2"):
        baseband.open(path)


def test_an_interrupted_writer_keeps_its_blocks_under_another_name(rng, tmp_path):
    options = {"pfb": PFB(16), "sample_rate": 1 * u.MHz, "time": START}
    with (
        pytest.raises(KeyboardInterrupt),
        baseband.open(tmp_path / "a", "ws", format="ipfb", **options) as fw,
    ):
        fw.write(noise(rng, 16 * 600))
        raise KeyboardInterrupt
    (part,) = tmp_path.iterdir()
    assert part.suffix == ".part"
    with pytest.warns(UserWarning, match="cut short"):
        assert baseband.open(part).shape == (16 * 512,)


def test_mistakes_in_writing(rng, tmp_path, path):
    pfb, other = PFB(16), tmp_path / "b"
    with pytest.raises(FileExistsError):
        record(path, np.ones(999), pfb)
    for x, options, message in [
        (np.ones(63), {}, "63 samples.*needs 64"),
        (np.ones(999, complex), {}, "complex128.*float32"),
        (np.full(999, np.nan), {}, "NaN"),
        (np.ones(999), {"bps": 3}, "bps is 3.*1, 2, 4, 8"),
        (np.ones(999), {"prior": np.ones((2, 8), bool)}, r"\(R, 16\)"),
        (np.ones(999), {"time": "noon"}, "time is 'noon'"),
    ]:
        with pytest.raises(ValueError, match=message):
            record(other, x, pfb, **options)
    assert list(tmp_path.iterdir()) == [path]
    with pytest.warns(UserWarning, match="last 7 samples"):
        record(other, noise(rng, 999), pfb)
