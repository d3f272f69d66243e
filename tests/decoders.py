"""Readers of our output, written from each format's definition and dspsr's habits.

Each returns `Decoded`, with times in seconds from `builders.START`.
"""

import struct
from fractions import Fraction
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
import your
from astropy.io import fits
from astropy.time import Time
from baseband_tasks.io import hdf5 as tasks_hdf5
from builders import MJD, VDIF_EPOCH, VDIF_SECOND, seconds


class Decoded(NamedTuple):
    data: np.ndarray  # (time, input, channel)
    start: float
    rate: float
    #: In MHz: of each channel's centre, or for real data of zero frequency.
    sky: Any = None
    sideband: int = 1
    header: Any = None


def vdif(path):
    """Threads are inputs, and invalid frames NaN. The header is each frame's words."""
    raw = np.fromfile(path, "<u4")
    frames = raw.reshape(-1, 2 * (raw[2] & 0xFFFFFF))
    frames = frames.reshape(-1, (frames[:, 3] >> 16 & 1023).max() + 1, frames.shape[1])
    words = frames[..., :8].astype(int)
    assert (words[..., 3] >> 16 & 1023 == np.arange(frames.shape[1])).all()
    assert not (
        words[..., 3] >> 31 | words[..., 2] >> 24 & 31 | words[..., 0] >> 30 & 1
    ).any()
    assert (words[..., 1] >> 24 == VDIF_EPOCH).all()
    bps, field = (words[0, 0, 3] >> 26 & 31) + 1, words[0, 0, 4]
    assert field >> 24 == 1
    rate = int(2 * (field & 0x7FFFFF) * (10**6 if field >> 23 & 1 else 1000))
    codes = frames[..., 8:, None] >> np.arange(0, 32, bps, dtype="u4") & 2**bps - 1
    levels = (
        np.array([-3.3359, -1, 1, 3.3359])
        if bps == 2
        else np.arange(2**bps) - (2**bps - 1) / 2
    )
    data = levels[codes].reshape(*words.shape[:2], -1)
    data[words[..., 0] >> 31 == 1] = np.nan
    size = data.shape[2]
    assert rate % size == 0
    first = ((words[..., 0] & 2**30 - 1) - VDIF_SECOND) * rate + (
        words[..., 1] & 0xFFFFFF
    ) * size
    assert (first[0, 0] + size * np.arange(len(first)) == first.T).all()
    assert ((words[..., 1] & 0xFFFFFF) < rate // size).all()
    data = data.swapaxes(1, 2).reshape(-1, words.shape[1], 1)
    return Decoded(data, Fraction(int(first[0, 0]), rate), rate, header=words)


def dada(path):
    raw = path.read_bytes()
    cards = dict(
        line.split(None, 1) for line in raw[:4096].rstrip(b"\0").decode().splitlines()
    )
    nchan, npol, ndim = (int(cards[key]) for key in ("NCHAN", "NPOL", "NDIM"))
    assert (cards["NBIT"], cards["OBS_OFFSET"]) == ("8", "0")
    data = np.frombuffer(raw, "i1", offset=int(cards["HDR_SIZE"])).astype("f4")
    data = (
        data.view("c8" if ndim == 2 else "f4").reshape(-1, nchan, npol).swapaxes(1, 2)
    )
    utc = Time.strptime(cards["UTC_START"], "%Y-%m-%d-%H:%M:%S")
    centre, width = float(cards["FREQ"]), float(cards["BW"])
    sky = centre - width / 2 + (np.arange(nchan) + 0.5 * (ndim == 2)) * width / nchan
    start = seconds(utc) + int(cards["PICOSECONDS"]) / 1e12
    return Decoded(data, start, 1e6 / float(cards["TSAMP"]), sky, np.sign(width), cards)


def guppi(path):
    blocks = []
    with path.open("rb") as file:
        while file.peek(1):
            cards = {}
            while not (card := file.read(80).decode()).startswith("END "):
                cards[card[:8].strip()] = card[9:].strip(" '")
            nchan, npol = int(cards["OBSNCHAN"]), int(cards["NPOL"]) // 2
            size = int(cards["BLOCSIZE"])
            assert int(cards["PKTIDX"]) * int(cards["PKTSIZE"]) == len(blocks) * size
            block = np.frombuffer(file.read(size), "i1").astype("f4").view("c8")
            blocks.append(block.reshape(nchan, -1, npol).transpose(1, 2, 0))
    day, second, rest = (float(cards[f"STT_{key}"]) for key in ("IMJD", "SMJD", "OFFS"))
    centre, width = float(cards["OBSFREQ"]), float(cards["OBSBW"])
    sky = centre - width / 2 + (np.arange(nchan) + 0.5) * width / nchan
    start = (day - MJD) * 86400 + second - 43200 + rest
    return Decoded(
        np.vstack(blocks), start, 1 / float(cards["TBIN"]), sky, np.sign(width), cards
    )


def sigproc(path):
    """Read with ``your``. The data are the square root of the power."""
    file = your.Your(str(path))
    header = file.your_header
    power = file.get_data(0, int(header.nspectra))[:, None]
    file.fp.close()
    start = (header.tstart - MJD - 0.5) * 86400
    return Decoded(
        np.sqrt(power, dtype=float),
        start,
        1 / header.tsamp,
        file.chan_freqs,
        -1,
        header,
    )


def hdf5(path):
    with tasks_hdf5.open(path, "r") as fh:
        data, sky = fh.read(), np.ravel(fh.frequency.to_value(u.MHz))
        data = data.reshape(len(data), -1, len(sky))
        return Decoded(
            data,
            seconds(fh.start_time),
            fh.sample_rate.to_value(u.Hz),
            sky,
            fh.sideband,
        )


def filterbank(path):
    """Return a SIGPROC file's keys, in order, and its values."""
    keys = {}
    with path.open("rb") as file:

        def number(code):
            return struct.unpack(code, file.read(struct.calcsize(code)))[0]

        def text():
            return file.read(number("<i")).decode()

        assert text() == "HEADER_START"
        while (key := text()) != "HEADER_END":
            whole = key.endswith(("_id", "type")) or key[0] == "n"
            keys[key] = (
                text() if key == "source_name" else number("<i" if whole else "<d")
            )
        values = np.fromfile(file, {8: "u1", 16: "<u2", 32: "<f4"}[keys["nbits"]])
    return keys, values.reshape(-1, keys["nifs"], keys["nchans"])


def psrfits(path):
    """The data are power, with scales and offsets but without weights."""
    with fits.open(path, memmap=False) as hdus:
        hdus.verify("exception")
        cards, rows = {**hdus[0].header, **hdus["SUBINT"].header}, hdus["SUBINT"].data
    assert path.stat().st_size % 2880 == 0
    shape = (len(rows), -1, cards["NPOL"], cards["NCHAN"])
    counts, scale, zero = (
        rows[key].reshape(shape) for key in ("DATA", "DAT_SCL", "DAT_OFFS")
    )
    assert counts.shape[1] == cards["NSBLK"]
    middles = (np.arange(len(rows)) + 0.5) * cards["NSBLK"] * cards["TBIN"]
    assert np.allclose(rows["OFFS_SUB"], middles, 1e-12, 0)
    start = (
        (cards["STT_IMJD"] - MJD) * 86400
        + cards["STT_SMJD"]
        - 43200
        + cards["STT_OFFS"]
    )
    power = (counts.astype(float) * scale + zero).reshape(-1, *shape[2:])
    return Decoded(power, start, 1 / cards["TBIN"], rows["DAT_FREQ"][0], -1, cards)
