"""Files of bare spectra, from a board of one's own."""

import json
import pickle
from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.time import Time
from builders import START, counts, seconds
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward, noise, rounded

import baseband_ipfb as ipfb
from baseband_ipfb.cli import main
from baseband_ipfb.kernels.packed import Packed

SPECTRA = counts(np.random.default_rng(1), (30, 2, 12))
TIMES = {"raw_format": "binary", "sample_rate": 1 * u.kHz, "start_time": START}
INT8 = TIMES | {"raw_dtype": "int8", "raw_shape": (2, 12)}


def stored(spectra, kind="int8"):
    parts = np.stack([spectra.real, spectra.imag], -1).astype(int)
    if kind == "int4":
        return (parts % 16 @ [16, 1]).astype("u1").tobytes()
    dtype = np.dtype(kind)
    zero = 2 ** (8 * dtype.itemsize - 1) if dtype.kind == "u" else 0
    return (parts + zero).astype(dtype).tobytes()


def save(name, content):
    Path(name).write_bytes(content)
    return name


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_bytes_written_out_by_hand():
    for kind, content, values in [
        ("int4", b"\x7f\x81", [7 - 1j, -8 + 1j]),
        ("int8", b"\x01\xfe\x80\x7f", [1 - 2j, -128 + 127j]),
        ("uint8", b"\x81\x7e\x00\xff", [1 - 2j, -128 + 127j]),
        (">i2", b"\x01\x02\xff\xfe\x00\x03\x80\x00", [258 - 2j, 3 - 32768j]),
    ]:
        fh = ipfb.open_spectra(save("a", content), raw_dtype=kind, raw_shape=2, **TIMES)
        assert fh.read().tolist() == [values]


@pytest.mark.parametrize(
    "kind", ["int4", "i1", "u1", "<i2", ">i2", ">u2", ">i4", "<u4", "f2", ">f4", "f8"]
)
@pytest.mark.parametrize("axis", [-1, 1])
def test_types_and_orders(kind, axis):
    spectra = np.moveaxis(SPECTRA, -1, axis)
    name = save("a", b"seven b" + stored(spectra, kind))
    layout = {"raw_dtype": kind, "raw_shape": spectra.shape[1:], "header_bytes": 7}
    fh = ipfb.open_spectra(name, channel_axis=axis, **layout, **TIMES)
    assert_array_equal(pickle.loads(pickle.dumps(fh)).read(), SPECTRA)
    recording = fh.signal.recording
    inputs, columns = np.array([1]), np.array([9, 2, 3])
    assert_array_equal(
        recording.read(5, 9, inputs, columns), SPECTRA[5:9, 1:][..., columns]
    )
    small = kind[-2:] in ("t4", "i1", "u1", "i2", "u2")
    assert isinstance(recording.fetch(5, 9, inputs, columns), Packed) == small


def test_channels_over_two_axes_and_conjugated():
    name = save("a", stored(SPECTRA.reshape(30, 2, 3, 4).transpose(0, 2, 1, 3)))
    options = {"raw_shape": (3, 2, 4), "channel_axis": (1, 3), "conjugate": True}
    assert_array_equal(ipfb.open_spectra(name, **INT8 | options).read(), SPECTRA.conj())


def pieces(*names):
    parts = np.array_split(SPECTRA, len(names))
    return [save(n, b"head" + stored(p)) for n, p in zip(names, parts, strict=True)]


def test_a_list_a_pattern_and_a_folder():
    Path("run").mkdir()
    names = pieces("run/a.000", "run/a.001", "run/a.002")
    save("run/log.txt", b"It rained.\n")
    for name in (names, "run/a.*", "run"):
        fh = ipfb.open_spectra(name, header_bytes=4, **INT8)
        assert_array_equal(fh.read(), SPECTRA)
        assert seconds(fh.stop_time) == pytest.approx(0.03, abs=1e-10)
    assert "log.txt" in fh.description.notes[0]


def test_the_order_of_files_is_said_when_their_names_leave_a_doubt():
    pieces("a8.bin", "a9.bin", "a10.bin")
    with pytest.warns(UserWarning, match=r"a8\.bin: it is read before a10.*numbers"):
        fh = ipfb.open_spectra("a*.bin", header_bytes=4, **INT8)
    assert_array_equal(fh.read(), SPECTRA)
    with pytest.warns(UserWarning, match="2359: it is read before 0000.*listed"):
        fh = ipfb.open_spectra(pieces("2359", "0000"), header_bytes=4, **INT8)
    assert_array_equal(fh.read(), SPECTRA)


@pytest.mark.parametrize(("size", "length"), [(4 + 3 * 48 + 5, 18), (9, 15), (0, 15)])
def test_a_cut_end_is_left_out(size, length):
    names = pieces("a", "b")
    save("b", Path("b").read_bytes()[:size])
    with pytest.warns(UserWarning, match="b: left out its last [05] bytes"):
        fh = ipfb.open_spectra(names, header_bytes=4, **INT8)
    assert_array_equal(fh.read(), SPECTRA[:length])


def test_a_cut_in_the_middle_never_shifts_time_silently():
    names = pieces("a", "b", "c")
    save("b", Path("b").read_bytes()[:-48])
    with pytest.warns(UserWarning, match="b: it has 9 spectra, and another file 10"):
        ipfb.open_spectra(names, header_bytes=4, **INT8)
    save("b", Path("b").read_bytes()[:-12])
    with pytest.raises(ValueError, match=r"b: .* 8\.75 spectra .* later files"):
        ipfb.open_spectra(names, header_bytes=4, **INT8)


def test_times_that_were_not_given_are_named():
    with pytest.warns(UserWarning, match="pass sample_rate.*pass start_time"):
        ipfb.open_spectra(save("a", stored(SPECTRA)), raw_dtype="i1", raw_shape=(2, 12))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"raw_dtype": None}, "Pass raw_dtype and raw_shape"),
        ({"raw_dtype": "complex64"}, "type of one part.*'float32'"),
        ({"raw_dtype": "4bit"}, "raw_dtype is '4bit'.*'int4'"),
        ({"raw_shape": (-1, 2, 12)}, "raw_shape is -1"),
        ({"raw_shape": ()}, "raw_shape is empty"),
        ({"raw_shape": (1000, 2, 12)}, "0.03 spectra of 48000 bytes"),
        ({"header_bytes": 10**6}, "0 bytes of data"),
        ({"header_bytes": -1}, "header_bytes is -1"),
        ({"raw_format": "dada"}, "no other format"),
        ({"header": {"NBIT": 8}}, "cards of a GUPPI or DADA"),
        ({"name": ["a", "a"]}, "listed 2 times"),
        ({"name": SPECTRA}, "by name"),
    ],
)
def test_refusals(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ipfb.open_spectra(**{"name": save("a", stored(SPECTRA))} | INT8 | change)


def test_an_unknown_file_points_here():
    with pytest.raises(ValueError, match=r"not recognised.*raw_format='binary'"):
        ipfb.open_spectra(save("a", stored(SPECTRA)))


def sinc_window(taper, nfft):
    return (taper(4 * nfft) * np.sinc(np.arange(4 * nfft) / nfft - 2)).reshape(4, nfft)


@pytest.mark.parametrize(("kind", "rms", "limit"), [("int4", 2, 7), ("int8", 20, 127)])
def test_from_the_command_to_fine_channels(rng, capsys, kind, rms, limit):
    nfft, factor, count = 256, 16, 4096
    x = noise(rng, ((count + 3) * nfft, 2))
    window = sinc_window(np.hanning, nfft)
    exact = forward(x, window)[..., : nfft // 2]
    step = np.sqrt(np.mean(abs(exact) ** 2) / 2) / rms
    recorded = rounded(exact, step, limit)
    for name, part in zip("ab", np.split(recorded.swapaxes(1, 2), 2), strict=True):
        save(name, stored(part, kind))
    board = (
        f"a b --raw-format binary --raw-dtype {kind} --raw-shape 128,2 --channel-axis 1 "
        f"--nfft 256 --taper hann --sample-rate 1MHz --start-time {START.isot}"
    )
    assert main(f"check {board} --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["window_fits"]
    assert main(f"rechannelize {board} --factor 16 -o fine.h5".split()) == 0
    assert not capsys.readouterr().err
    with h5py.File("fine.h5") as file:
        found, start = file["payload"][:], Time(file.attrs["start_time"])

    # Each bank stamps a spectrum a frame and a half into its window.
    assert seconds(start) == pytest.approx(1.5 * factor * 1e-6, abs=1e-10)
    truth = forward(x[3 * nfft // 2 :] / step, sinc_window(np.hamming, nfft * factor))
    # The Nyquist channel is dropped, as boards do, which adds to the error of those near it.
    inner = np.s_[8 : len(found) - 8, :, 2 * factor : 98 * factor]
    error = abs(found[inner] - truth[inner]) ** 2 / np.mean(abs(truth[inner]) ** 2)
    measured = error.reshape(-1, factor).mean(0)

    # The quantizer's noise, from the simulation alone.
    gain = np.vdot(exact, recorded).real / np.vdot(exact, exact).real
    distortion = np.mean(abs(recorded / gain - exact) ** 2) / np.mean(abs(exact) ** 2)
    phi = np.sqrt(distortion * nfft * (window**2).sum()) / window.sum()
    predicted = ipfb.predicted_error(ipfb.PFB(nfft, taper="hann"), phi, factor)
    # Each is a mean of 45,000 powers, which scatters by 0.5%. But at the edge the error comes
    # from a few paths, and is much the same in all channels: only 470 are independent.
    edge = np.arange(factor) == factor // 2
    assert_allclose(measured[~edge], predicted[~edge], rtol=0.025)
    assert_allclose(measured[edge], predicted[edge], rtol=3 / 470**0.5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["int8", "uint8"])
def test_check_doubts_a_layout_that_gives_odd_data(rng, tmp_path, kind):
    pfb = ipfb.PFB(64)
    spectra = forward(noise(rng, 64 * 2003), pfb.window)[:, :32]
    parts = (20 * spectra / spectra.real.std()).astype("c8").view("f4")
    parts.round().astype("i1").tofile(tmp_path / "a.bin")
    layout = {"raw_format": "binary", "raw_dtype": kind, "raw_shape": (32,)}
    found = ipfb.check(tmp_path / "a.bin", pfb, **layout)
    assert ("A wrong raw_dtype" in str(found)) == (kind == "uint8")
