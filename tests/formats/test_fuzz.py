"""Cut, flipped and absurd files: right data or a quick error that names the file."""

import re
import resource
import signal
import struct
import warnings
import zlib
from contextlib import contextmanager
from pathlib import Path

import astropy.units as u
import builders
import numpy as np
import pytest
import stations
from builders import UNIX, counts, save
from scenes import record

import baseband_ipfb as ipfb
from baseband_ipfb import PFB

#: Caps on one open and read, far above what these small files need.
SECONDS, BYTES = 60, 1 << 30
TRIALS = 300
SPECTRA = counts(np.random.default_rng(0), (512, 2, 8), rms=2)
STANDS = counts(np.random.default_rng(0), (256, 2, 2, 36), rms=2)
LWA_CHANNELS = [*range(640, 664), *range(2176, 2188)]


def _container(folder):
    x = np.random.default_rng(0).standard_normal((16 * 503, 2))
    raw = record(folder / "made", x, PFB(16), prior=np.eye(16, dtype=bool)).read_bytes()
    return [raw[:900], raw[900:]]


def _hdf5(folder):
    path = builders.chime_frb(folder / "made", SPECTRA, range(8), range(8), 100)
    return [path.read_bytes()]


#: How to build each format, and the size of the header that each piece begins with.
FORMATS = {
    "vdif": (lambda _: builders.vdif(SPECTRA[:500], 500000, 5, 499800, False), 16),
    "guppi": (lambda _: builders.guppi(SPECTRA, 64), 1440),
    "dada": (lambda _: builders.dada(SPECTRA, 64), 260),
    "mkbf": (lambda _: builders.dada(SPECTRA, INSTRUMENT="MKBF", HEADER=None), 260),
    "albatros": (lambda _: builders.albatros(SPECTRA[:500], range(500, 508)), 4),
    "lofar": (lambda _: builders.lofar(SPECTRA), 16),
    "tbf": (lambda _: stations.lwa(STANDS, LWA_CHANNELS, kind=5), 24),
    "tbx": (lambda _: stations.lwa(STANDS, LWA_CHANNELS), 28),
    "ovro": (lambda _: stations.ovro(STANDS), 200),
    "ipfb": (_container, 900),
    "chime-frb": (_hdf5, 2500),
}
OPTIONS = {"vdif": {"sample_rate": 500 * u.kHz}, "albatros": {"pfb": "albatros"}}


@contextmanager
def capped():
    def expire(*_):
        pytest.fail(f"It took more than {SECONDS} s.")

    statm = Path("/proc/self/statm")
    if not statm.exists():
        pytest.skip("The cap on memory needs Linux.")
    used = int(statm.read_text().split()[0]) * resource.getpagesize()
    limits, handler = (
        resource.getrlimit(resource.RLIMIT_AS),
        signal.signal(signal.SIGALRM, expire),
    )
    resource.setrlimit(resource.RLIMIT_AS, (used + BYTES, limits[1]))
    signal.alarm(SECONDS)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, handler)
        resource.setrlimit(resource.RLIMIT_AS, limits)


def attempt(path, format):
    """Return the start and the spectra, or None after a proper error."""
    options = OPTIONS.get(format, {})
    with capped(), warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            with ipfb.open_spectra(path, squeeze=False, workers=1, **options) as fh:
                return fh.start_time, fh.sample_rate, fh.read(min(fh.shape[0], 10**5))
        except ValueError as error:
            assert re.match(f"{path}: .{{15}}", str(error))
    return None


def assert_in_place(found, original):
    """Every value that is not missing must be the one recorded at that time."""
    if found is None:
        return
    (start, rate, data), (first, true_rate, truth) = found, original
    assert (rate, data.shape[1:]) == (true_rate, truth.shape[1:])
    shift = ((start - first) * rate).to_value(u.one)
    assert shift == pytest.approx(round(shift), abs=1e-3)
    t, *rest = np.nonzero(np.isfinite(data))
    assert ((t + round(shift) >= 0) & (t + round(shift) < len(truth))).all()
    assert (data[t, *rest] == truth[t + round(shift), *rest]).all()


@pytest.fixture(params=FORMATS)
def case(request, tmp_path):
    format, path = request.param, tmp_path / f"{UNIX}.raw"
    pieces = FORMATS[format][0](tmp_path)
    ipfb.open_spectra(save(path, pieces), **OPTIONS.get(format, {})).read()  # Compiles.
    return format, path, pieces, attempt(path, format)


def test_cut_files(rng, case):
    format, path, pieces, original = case
    raw = b"".join(pieces)
    for size in (*range(0, 64, 3), *rng.integers(0, len(raw), 40)):
        assert_in_place(attempt(save(path, [raw[:size]]), format), original)


def test_damaged_headers(rng, case):
    format, path, pieces, original = case
    for _ in range(TRIALS):
        index = rng.choice([0, 1, -1, rng.integers(len(pieces))]) % len(pieces)
        piece = bytearray(pieces[index])
        at = rng.integers(
            len(piece) if (format, index) == ("albatros", 0) else FORMATS[format][1]
        )
        piece[at] ^= rng.choice([1 << rng.integers(8), 255])
        found = attempt(
            save(path, [*pieces[:index], piece, *pieces[index + 1 :]]), format
        )
        # With no checksum, a first header that is still well formed has to be believed.
        believed = format in ("dada", "mkbf") and index == 0 and piece[at] < 127
        # OVRO-LWA's data have no headers, and nothing vouches for these parts of its one.
        unchecked = rb'(?s)^.{8}|"nstand": \d+|"npol": \d|"seq": [\d.]+'
        believed |= format == "ovro" and (
            index == 1
            or any(m.start() <= at < m.end() for m in re.finditer(unchecked, pieces[0]))
        )
        if not believed and format != "chime-frb":
            assert_in_place(found, original)


def test_cut_and_misnamed_mwa_files(tmp_path, rng):
    """They have no header to damage; the name stands in for it."""
    raw, name = b"".join(stations.mwa(counts(rng, (6, 256, 128)))), stations.mwa_name()
    path = save(tmp_path / name, [raw])
    with pytest.warns(UserWarning, match="cut short"):
        ipfb.open_spectra(path).read()  # Compiles.
    original = attempt(path, "mwa")
    for size in (0, 1, *rng.integers(0, len(raw), 20)):
        assert_in_place(attempt(save(path, [raw[:size]]), "mwa"), original)
    path, refused = save(path, [raw]), []
    for at in range(len(name)):
        for character in "09-":
            path = path.rename(tmp_path / (name[:at] + character + name[at + 1 :]))
            found = attempt(path, "mwa")
            assert found is None or (found[2] == original[2]).all()
            refused.append(found is None)
    assert 0.4 < np.mean(refused) < 1


ABSURD = ["0", "-1", "1e99", "nan", "0.5", "9" * 17, "''", "2147483648", "1e-99"]


@pytest.mark.parametrize("format", ["guppi", "dada"])
def test_absurd_cards(tmp_path, format):
    raw, outcomes = b"".join(FORMATS[format][0](tmp_path)), []
    for key in dict.fromkeys(re.findall(rb"[A-Z_]{2,}(?= *=| \S+\n)", raw[:1440])):
        for value in ABSURD:
            if format == "guppi":
                changed = re.sub(
                    key.ljust(8) + rb"= .{20}",
                    key.ljust(8) + f"= {value:>20}".encode(),
                    raw,
                )
            else:
                line = key + f" {value}\n".encode()
                changed = re.sub(
                    rb"\b" + key + rb" .*\n([^\0]*\0{20})",
                    lambda m, new=line: (new + m[1] + bytes(20))[: len(m[0])],
                    raw,
                )
            outcomes.append(attempt(save(tmp_path / "a", [changed]), format) is None)
    assert 0.5 < np.mean(outcomes) < 1


def test_absurd_albatros_words(tmp_path):
    header, *packets = FORMATS["albatros"][0](tmp_path)
    for at in range(0, 8 * 19, 8):
        for value in (0, 1, 2**31, 2**63, 2**64 - 1):
            changed = header[:at] + struct.pack(">Q", value) + header[at + 8 :]
            found = attempt(
                save(tmp_path / f"{UNIX}.raw", [changed, *packets]), "albatros"
            )
            assert found is None or (found[2] == SPECTRA[:500]).all()


def test_absurd_container_values_with_a_good_checksum(tmp_path):
    raw = b"".join(_container(tmp_path))
    ntext, ntable = struct.unpack_from("<II", raw, 20)
    text, tables = raw[28 : 28 + ntext], raw[28 + ntext :][:ntable]
    refused = []
    for match in re.finditer(rb'(?<=[ \[])(\d[\d.]*|null|false|"2024.*?")', text):
        for value in (
            b"0",
            b"-1",
            b"1e999",
            b"NaN",
            b"2147483647",
            b'"a"',
            b"null",
            b"[]",
            b"9" * 400,
        ):
            changed = text[: match.start()] + value + text[match.end() :]
            body = struct.pack("<III", 1, len(changed), ntable) + changed + tables
            pieces = [
                raw[:12],
                struct.pack("<I", zlib.crc32(body)),
                body,
                raw[28 + ntext + ntable :],
            ]
            refused.append(attempt(save(tmp_path / "a", pieces), "ipfb") is None)
    assert 0.5 < np.mean(refused) < 1
