"""What every output format must get right."""

import errno
import io
import os
import sys

import astropy.units as u
import baseband
import builders
import decoders
import numpy as np
import pytest
from builders import START, counts, opened, save, seconds
from numpy.testing import assert_allclose, assert_array_equal
from reference import forward, mismatch, noise
from scenes import PULSE, observed
from tqdm import tqdm

import baseband_ipfb as ipfb
from baseband_ipfb import PFB, MissingDataWarning, Rechannelize, write
from baseband_ipfb.formats.npy import NpyEncoder

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*times the power", "ignore:.*(no position|telescope is unknown)"
)
DECODERS = {
    **{"vdif": decoders.vdif, "dada": decoders.dada, "raw": decoders.guppi},
    **{"fil": decoders.sigproc, "h5": decoders.hdf5},
}


def tone_and_pulse(found):
    """Return the sky frequency and the time at which the last input peaks."""
    data = found.data[:, -1]
    spectra = abs(np.fft.fft(data, axis=0))
    row, channel = np.unravel_index(spectra.argmax(), spectra.shape)
    offset = np.fft.fftfreq(len(data), 1e6 / found.rate)[row]
    offset = abs(offset) if np.isrealobj(data) else offset
    power = (abs(data) ** 2).sum(1)
    t = float(found.start) + (np.arange(len(data)) + 0.5) / found.rate
    near = abs(t - PULSE) < 30e-6  # Farther out there is only noise to add.
    time = np.average(t[near], weights=(power / np.mean(power[~near]) - 1)[near])
    return found.sky[channel] + found.sideband * offset, time


@pytest.mark.filterwarnings("ignore:.*were clipped")
@pytest.mark.parametrize("sideband", [1, -1])
@pytest.mark.parametrize(
    ("suffix", "form"),
    [
        *((suffix, "real") for suffix in ("vdif", "dada", "h5")),
        *((suffix, "complex") for suffix in ("vdif", "dada", "h5")),
        *((suffix, "fine") for suffix in ("dada", "raw", "fil", "h5")),
        *((suffix, "fine part") for suffix in ("dada", "raw", "fil")),
    ],
)
def test_a_tone_and_a_pulse_land_where_they_should(tmp_path, sideband, suffix, form):
    stream = observed(
        sideband,
        **{"band": (601, 614) * u.MHz} if form in ("complex", "fine part") else {},
    )
    stream = Rechannelize(stream, 2) if "fine" in form else stream
    options = {"bands": [(602, 610) * u.MHz], "bps": 8} if suffix == "vdif" else {}
    written = write(
        stream, path := tmp_path / f"a.{suffix}", start=37 * u.us, **options
    )
    found = DECODERS[suffix](path)
    found = found._replace(sky=[602]) if suffix == "vdif" else found
    tone, time = tone_and_pulse(found)
    # A filterbank file has only channels, and its start is good to 0.63 µs.
    assert tone == pytest.approx(605.3, abs=0.125 if suffix == "fil" else 0.001)
    assert time == pytest.approx(PULSE, abs=1.5e-6)
    limit = 4e-7 if suffix == "fil" else 1e-10
    assert float(found.start) == pytest.approx(seconds(written.start_time), abs=limit)
    assert (len(found.data), found.rate) == (
        written.shape[0],
        pytest.approx(written.sample_rate.value),
    )


@pytest.mark.filterwarnings("ignore:.*were clipped")
@pytest.mark.parametrize(("recorded", "asked"), [(1, None), (-1, None), (-1, 1)])
def test_dada_holds_just_the_band_asked_for(tmp_path, recorded, asked):
    path, band = tmp_path / "a.dada", (602, 610) * u.MHz
    write(observed(recorded), path, bands=band, sideband=asked, start=37 * u.us)
    found = decoders.dada(path)
    assert float(found.header["FREQ"]) == 606
    assert float(found.header["BW"]) == 8 * (asked or recorded)
    tone, time = tone_and_pulse(found)
    assert tone == pytest.approx(605.3, abs=0.001)
    assert time == pytest.approx(PULSE, abs=1.5e-6)
    power = abs(np.fft.rfft(found.data[:, 0, 0])) ** 2
    parts = np.array([part.mean() for part in np.array_split(power, 16)])
    assert_allclose(parts[[0, -1]], np.median(parts), rtol=0.15)


@pytest.mark.parametrize("factor", [None, 4])
def test_full_precision_is_kept(tmp_path, factor):
    stream = observed(polarization=["X", "Y"])
    stream = Rechannelize(stream, factor) if factor else stream
    stream.seek(5)
    for name in ("a.npy", "a.h5"):
        write(stream, tmp_path / name, start=5, duration=100)
    assert stream.tell() == 5
    expected = stream.read(100)
    assert_array_equal(np.load(tmp_path / "a.npy"), expected)
    with baseband.open(tmp_path / "a.h5", "r", format="hdf5") as fh:
        assert_array_equal(fh.read(), expected)
        assert_array_equal(fh.polarization, stream.polarization)


@pytest.mark.parametrize("suffix", ["dada", "raw"])
def test_eight_bit_files_hold_the_scaled_samples(tmp_path, suffix):
    fine = Rechannelize(observed(-1), 2)
    written = write(
        fine, path := tmp_path / f"a.{suffix}", source="PSR B0531+21", telescope="CHIME"
    )
    found = DECODERS[suffix](path)
    expected = fine.read(len(found.data)) * written.scale
    assert abs(found.data - expected).max() < 0.71
    assert "PSR_B0531+21" in found.header.values()
    assert_array_equal(ipfb.open_spectra(path).read(), found.data)
    with baseband.open(path) as fh:
        assert fh.shape == found.data.shape
        assert seconds(fh.start_time) == pytest.approx(found.start, abs=1e-9)
    needed = {
        "dada": "HDR_VERSION HDR_SIZE INSTRUMENT TELESCOPE SOURCE FREQ BW NPOL NBIT TSAMP "
        "UTC_START OBS_OFFSET NCHAN NDIM",
        "raw": "NBITS OBSBW OBSFREQ OBSNCHAN NPOL PKTFMT PKTSIZE TBIN OVERLAP BLOCSIZE STT_IMJD "
        "STT_SMJD STT_OFFS PKTIDX TELESCOP SRC_NAME BACKEND FRONTEND FD_POLN RA_STR DEC_STR",
    }
    assert set(needed[suffix].split()) <= set(found.header)
    assert found.header.get("OVERLAP", "0") == "0"


@builders.random_numbers
def test_guppi_keeps_the_part_of_a_second(rng, tmp_path):
    source = save(
        tmp_path / "in", builders.guppi(counts(rng, (256, 2, 4)), 128, STT_OFFS=0.25)
    )
    write(Rechannelize(opened(source, "guppi"), 2), tmp_path / "a.raw")
    assert decoders.guppi(tmp_path / "a.raw").start == pytest.approx(
        0.25 + 3 * 3.2e-7, abs=1e-12
    )


@pytest.mark.parametrize("sideband", [1, -1])
def test_filterbank_files(tmp_path, sideband):
    fine, path = Rechannelize(observed(sideband), 2), tmp_path / "a.fil"
    power = (abs(fine.read(996)) ** 2).sum(1).reshape(-1, 3, 64).mean(1)[:, ::-sideband]
    written = write(
        fine, path, average=3, source="Crab", coordinates="05:34:31.97 -22:00:52.1"
    )
    found = decoders.sigproc(path)
    assert_allclose(found.data[:, 0] ** 2, power, rtol=1e-5)
    assert (found.header.foff, found.header.source_name) == (-0.25, "Crab")
    assert (found.header.ra_deg, found.header.dec_deg) == pytest.approx(
        (83.6332, -22.0145), abs=1e-3
    )
    assert written.trimmed[1] == 4 * u.us
    classic = (
        "source_name telescope_id machine_id data_type src_raj src_dej fch1 foff nchans"
    )
    keys = list(decoders.filterbank(path)[0])
    assert keys == f"{classic} nbits nifs tstart tsamp".split()

    with pytest.warns(UserWarning, match="1 of its spectra saturate"):  # The pulse.
        written = write(fine, path, average=3, bps=8, overwrite=True)
    levels = decoders.sigproc(path).data[:, 0] ** 2
    assert_allclose(np.median(levels, axis=0), 64, atol=3)
    assert np.corrcoef(levels[:100, 5], power[:100, 5])[0, 1] > 0.999
    assert written.clipped == pytest.approx(np.mean(levels > 254.9), abs=2e-4)


def test_the_scale_is_robust_and_clipping_is_reported(rng, tmp_path):
    x = noise(rng, (100000, 2))
    x[50000:50500] = 1e4
    stream = builders.stream(x, 1 * u.MHz, frequency=100 * u.MHz, sideband=1)
    with pytest.warns(UserWarning, match=r"0\.50% of the values were clipped"):
        written = write(stream, tmp_path / "a.dada")
    assert decoders.dada(tmp_path / "a.dada").data[:50000].std() == pytest.approx(
        12, rel=0.03
    )
    assert written.clipped == 0.005
    assert write(stream, tmp_path / "b.dada", scale=0.01).clipped == 0
    assert decoders.dada(tmp_path / "b.dada").data.max() == 100


@pytest.mark.parametrize("suffix", ["dada", "fil", "npy"])
def test_missing_data_are_reported(tmp_path, suffix):
    with pytest.warns(MissingDataWarning) as caught:
        written = write(
            Rechannelize(observed(lost=slice(300, 340)), 2), tmp_path / f"a.{suffix}"
        )
    assert sum(w.category is MissingDataWarning for w in caught) == 1
    assert written.missing == pytest.approx(40 / 2000, rel=0.01)
    with pytest.raises(ValueError, match="data are missing"):
        write(observed(lost=300, verify=True), tmp_path / "b.npy")
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("suffix", ["dada", "raw", "fil"])
@pytest.mark.parametrize("text", ["a\nNBIT 2", "x' / END", "a#b", "é", "x" * 99, ""])
def test_text_cannot_break_a_header(tmp_path, suffix, text):
    with pytest.raises(ValueError, match=r"source is .*1 to 64"):
        write(Rechannelize(observed(), 2), tmp_path / f"a.{suffix}", source=text)
    assert not list(tmp_path.iterdir())


def test_files_are_kept(rng, tmp_path):
    source = save(tmp_path / "in.vdif", builders.vdif(builders.recorded(rng, 9, 1)))
    (link := tmp_path / "link.npy").symlink_to(source)
    before, stream = source.read_bytes(), opened(source, "chime")
    with baseband.open(source, sample_rate=390625 * u.Hz) as ih:
        for name, reader in ((source, stream), (link, stream), (link, ih)):
            with pytest.raises(ValueError, match="being read"):
                write(reader, name, overwrite=True)
    (old := tmp_path / "old.npy").write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite"):
        write(stream, old)
    assert (source.read_bytes(), old.read_text()) == (before, "precious")
    write(stream, old, overwrite=True)
    assert mismatch(np.load(old), stream.read()) == 0


@pytest.mark.parametrize(
    "fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()]
)
def test_a_fault_midway_leaves_nothing_behind(
    tmp_path, monkeypatch, small_blocks, fault
):
    encode, path = NpyEncoder.encode, tmp_path / "a.npy"
    path.write_text("old")

    def failing(self, first, chunk):
        assert path.read_text() == "old"
        if first + len(chunk.samples) == self.count:
            raise fault
        return encode(self, first, chunk)

    monkeypatch.setattr(NpyEncoder, "encode", failing)
    with pytest.raises(type(fault)):
        write(observed(), path, overwrite=True)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.sdf", {}, "a.sdf.*'sdf'.*'dada', 'fil'"),
        ("a.fil", {}, "Rechannelize it first"),
        (
            "a.dada",
            {"rescale": 1 * u.ms},
            "rescale is for fil, psrfits, vdif, and not for dada",
        ),
        ("a.dada", {"bands": [(600, 604), (604, 608)] * u.MHz}, "only VDIF holds"),
        ("a.vdif", {"rescale": 2}, "rescale is 2.*with units"),
        ("a.vdif", {"rescale": 1 * u.us}, "at least 0.006 ms"),
        ("a.dada", {"scale": [1, 2, 3]}, r"\(3,\).*\(2,\)"),
        ("a.npy", {"start": 1 * u.s}, "0 to 128000"),
        (
            "a.vdif",
            {"bands": [(590, 606) * u.MHz]},
            "within the recorded 600.0 to 616.0",
        ),
        ("a.vdif", {"bands": [(600, 604) * u.MHz, (604, 606) * u.MHz]}, "one width"),
        ("a.vdif", {"bands": [(600, 604)]}, "with units"),
        ("a.vdif", {"station": "Algonquin"}, "two letters"),
        ("a.vdif", {"duration": 20}, "Write a longer stretch"),
    ],
)
def test_mistakes_are_explained(tmp_path, name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        write(observed(), tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("h5py", "hdf5", lambda folder: write(observed(), folder / "a.h5")),
        ("dask.array", "dask", lambda _: ipfb.to_dask(observed())),
        (
            "dask",
            "dask",
            lambda folder: write(observed(), folder / "a.npy", scheduler="threads"),
        ),
    ],
)
def test_a_missing_extra_names_its_command(tmp_path, monkeypatch, module, extra, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install 'baseband-ipfb\[{extra}\]'"):
        use(tmp_path)


@pytest.mark.parametrize("suffix", ["dada", "raw"])
def test_purely_real_channels_get_the_usual_level(rng, tmp_path, suffix):
    pfb = PFB(64, frequency=600 * u.MHz)
    timing = {"sample_rate": 0.5 * u.MHz, "start_time": START}
    spectra = forward(noise(rng, (64 * 8003, 2)), pfb.window)
    fine = Rechannelize(ipfb.InversePFB(spectra, pfb, phi=0.02, **timing), 2)
    written = write(fine, path := tmp_path / f"a.{suffix}")
    rms = DECODERS[suffix](path).data.std((0, 1)) / 2**0.5
    assert_allclose(rms[[0, 32, -1]], 12, rtol=0.1)
    assert written.clipped == 0


@pytest.mark.parametrize("length", [2, 70, 997])
def test_guppi_blocks_suit_dspsr_and_rawspec(tmp_path, length):
    path = tmp_path / "a.raw"
    written = write(Rechannelize(observed(), 2), path, duration=length)
    per_block = int(decoders.guppi(path).header["BLOCSIZE"]) // (4 * 64)
    assert per_block.bit_count() == 1
    assert 2 * per_block <= written.shape[0] >= 0.99 * length
    with pytest.warns(UserWarning, match="one GUPPI channel"):
        write(Rechannelize(observed(), nchan=1), tmp_path / "b.raw", duration=length)


def test_dada_cards_suit_dspsr(tmp_path):
    write(observed(polarization=["L", "R"]), tmp_path / "a.dada", source="CAL_J0534")
    cards = decoders.dada(tmp_path / "a.dada").header
    assert len(cards["INSTRUMENT"]) <= 7
    assert (cards["BASIS"], cards["MODE"]) == ("Circular", "PSR")


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_shown_only_on_a_terminal(tmp_path, monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    job = sys.modules[write.__module__]
    monkeypatch.setattr(job, "tqdm", lambda **style: tqdm(**style | {"delay": 0}))
    write(observed(), tmp_path / "a.npy", progress=True)
    assert bool(screen.getvalue()) == terminal


def test_a_file_is_on_disk_before_it_has_its_name(tmp_path, monkeypatch):
    path, flushed = tmp_path / "a.npy", []
    monkeypatch.setattr(
        os, "fsync", lambda fd: flushed.append((os.fstat(fd).st_size, path.exists()))
    )
    write(observed(), path)
    assert flushed[0] == (path.stat().st_size, False)
