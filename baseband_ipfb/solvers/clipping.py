"""Undoing clipping, by each channel's level at that moment.

A part at the outermost level becomes the rms of all that it stands for. That follows from
two counts in its channel, over the spectra around it: how many parts clip gives the level,
and how many values are quiet tells noise from a tone, which a dispersed impulse is. No other
value changes. Steady noise and bursts are treated alike, so no threshold prints a pattern.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..bank.noise import Noise, tail_rms
from ..bank.quantizer import Quantizer
from ..kernels import clipping as kernels
from ..kernels.clipping import BEYOND, CELL, CLIPPED, MISSING, Unclipping
from ..kernels.packed import Packed
from ..kernels.scratch import Scratch, tile_rows
from .block import Decode

#: The spectra that show a level: a value's own cell, and one on either side.
COUNTED_SPECTRA = 3 * CELL
#: The spectra beyond a range that must be read to undo its clipping.
CLIPPING_REACH = 2 * CELL
#: A larger share of clipped parts says too little of the level, and counts as this one.
MOST_CLIPPED = 0.8
#: Parts are small within this share of the range. It balances the errors on noisy tones.
SMALL_PART = 0.7
#: Below this share of clipped parts, a tone is too faint to tell from noise.
FAINTEST_TONE = 0.06
#: Eight bits seldom clip, so only one spectrum in so many is searched at first.
PROBE_STRIDE = 16


class Burst(NamedTuple):
    """The ``share`` of a channel's parts that clipped in `COUNTED_SPECTRA` about a spectrum."""

    share: float
    spectrum: int
    channel: int


def burst_threshold(usual: np.ndarray) -> np.ndarray:
    """Return the count of clipped parts in `COUNTED_SPECTRA` that marks a burst.

    Channels that usually clip the share ``usual`` of their parts pass it once in 10¹² tries.
    """
    return 3 * 2 * COUNTED_SPECTRA * usual + 14


class ClippingRepair(NamedTuple):
    """Spectra as they were recorded, what to add to their clipped parts, and their worst burst."""

    decode: Decode
    unclipping: Unclipping | None = None
    burst: Burst | None = None


def find_clipping(
    decode: Decode,
    start: int,
    stop: int,
    noise: Noise,
    thresholds: np.ndarray,
    scratch: Scratch,
) -> ClippingRepair:
    """Find the clipping in a range of spectra. The result lies in the work space.

    ``thresholds``, ``(ninput, nchan)``, are from `burst_threshold`, and change no value.
    """
    if (quantizer := noise.clipper) is None:
        return ClippingRepair(decode)
    first = start // CELL
    nchan = thresholds.shape[1]
    cells = range(first - 1, -(-stop // CELL) + 1)
    sizes = np.array([_small(quantizer), noise.top, noise.limit], np.float32)
    counts: np.ndarray | None
    if not isinstance(decode, Packed):
        # Decoding it twice would cost more than this room.
        shape = (len(cells) * CELL, *thresholds.shape)
        spectra = scratch.array("unrestored", shape, np.complex64)
        counts = _count_floats(decode, cells, sizes, spectra, scratch)
        decode = Packed.floats(spectra, cells[0] * CELL)
    elif decode.bps < 32 and len(quantizer.levels) > 16:
        counts = _probed(decode, cells, sizes, scratch)
    else:
        if decode.bps == 4 and not decode.dense:  # So would gathering it twice.
            held = decode.between(cells.start * CELL, cells.stop * CELL)
            decode = held.gathered(scratch)
        counts = _count(decode, cells, sizes, scratch)
    if counts is None:
        return ClippingRepair(decode)
    extra = scratch.array("extra", counts[2:].shape, np.float32)
    most = np.zeros(counts.shape[1:], np.int32)
    work = np.empty(counts.shape[2], np.int32)
    kernels.look_up(counts, _table(quantizer), work, most, extra)
    burst = None
    if most.max() >= BEYOND:  # Then the quantizer is not what it seemed.
        beyond = most.max(1) >= BEYOND
        extra[:, beyond] = most[beyond] = 0
    most = most[:, :nchan] // CLIPPED
    if (bursting := most > thresholds).any():
        i, k = divmod(int((most * bursting).argmax()), nchan)
        sums = np.convolve(counts[:, i, k] % MISSING, [1, 1, 1], "valid")
        middle = (first + int(sums.argmax())) * CELL + CELL // 2
        burst = Burst(int(most[i, k]) / (2 * COUNTED_SPECTRA), middle, k)
    return ClippingRepair(
        decode, Unclipping(np.float32(noise.top), first, extra), burst
    )


def _room(cells: range, ninput: int, nchan: int, scratch: Scratch) -> np.ndarray:
    """Return room for the ``counts`` of these cells, as `.kernels.clipping` describes them."""
    return scratch.array("counts", (len(cells), ninput, nchan + -nchan % 8), np.int32)


def _count_floats(
    decode: Decode, cells: range, sizes: np.ndarray, room: np.ndarray, scratch: Scratch
) -> np.ndarray:
    """Return the ``counts`` of these cells, decoded into ``room`` for a tile or for all."""
    _, ninput, nchan = room.shape
    counts = _room(cells, ninput, nchan, scratch)
    counts[...] = 0
    total = len(cells) * CELL
    rows = tile_rows(room[0].nbytes, 4)
    for done in range(0, total, rows):
        tile = room[done % len(room) :][: min(rows, total - done)]
        decode(cells[0] * CELL + done, tile)
        kernels.count_floats(tile.view(np.float32), done, sizes, counts)
    return counts


def _count(
    packed: Packed, cells: range, sizes: np.ndarray, scratch: Scratch
) -> np.ndarray:
    """Return the ``counts`` of these cells, from the stored bytes themselves if possible."""
    shape = ninput, nchan = packed.starts.shape[1], len(packed.offsets)
    nibbles = packed.bps == 4 and packed.dense
    if nibbles and (codes := _codes(packed.table.tobytes(), *sizes[:2])) is not None:
        counts = _room(cells, *shape, scratch)
        work = np.empty((2, nchan), np.uint8)
        kernels.count_nibbles(packed, cells[0] * CELL, codes, work, counts)
        return counts
    room = scratch.array(
        "counted", (tile_rows(8 * ninput * nchan, 4), *shape), np.complex64
    )
    return _count_floats(packed, cells, sizes, room, scratch)


def _probed(
    packed: Packed, cells: range, sizes: np.ndarray, scratch: Scratch
) -> np.ndarray | None:
    """Return the ``counts`` of the channels in which a few spectra show clipping, or None."""
    held = packed.between(cells.start * CELL, cells.stop * CELL)
    some = np.ascontiguousarray(held.starts[-held.first % PROBE_STRIDE :: PROBE_STRIDE])
    few = range(-(-len(some) // CELL) or 1)
    probe = _count(held._replace(first=0, starts=some), few, sizes, scratch)
    hit = np.flatnonzero(np.bitwise_or.reduce(probe, (0, 1)) % MISSING >= CLIPPED)
    if not len(hit):
        return None
    counts = np.zeros((len(cells), *probe.shape[1:]), np.int32)
    counts[..., hit] = _count(held.channels(hit), cells, sizes, scratch)[
        ..., : len(hit)
    ]
    return counts


@lru_cache(maxsize=16)
def _codes(table: bytes, small: float, top: float) -> np.ndarray | None:
    """Return the ``codes`` of `.kernels.count_nibbles`, if this table has them."""
    parts = abs(np.frombuffer(table, np.float32)).reshape(16, 16, 2)
    found = []
    for counts in (parts >= top).sum(2), (parts < small).sum(2):
        among = counts.diagonal() // 2
        firsts = np.flatnonzero(among > np.roll(among, 1))
        if len(firsts) != 1 or (counts != among + among[:, None]).any():
            return None
        found.append((firsts[0], among.sum()))
    return np.array(found, np.uint8)


@lru_cache(maxsize=16)
def _small(quantizer: Quantizer) -> float:
    """Return the threshold below which parts are small."""
    thresholds = quantizer.thresholds
    return thresholds[
        np.searchsorted(thresholds, SMALL_PART * thresholds[-1], "right") - 1
    ]


@lru_cache(maxsize=16)
def _table(quantizer: Quantizer) -> np.ndarray:
    """Return what to add to a clipped part, as `.kernels.look_up` takes it."""
    from scipy.special import erf, erfcinv

    # The part itself is no evidence. The floor keeps steady noise from jittering.
    others = np.maximum(np.arange(2 * COUNTED_SPECTRA + 1)[:, None] - 1, 0.8)
    share = np.minimum(others / (2 * COUNTED_SPECTRA + 0.4), MOST_CLIPPED)
    edge = quantizer.thresholds[-1]
    # Its mean square, if noise clips so often, and if a tone does, which is never quiet.
    noise = tail_rms(share) ** 2
    tone = (1 + np.sinc(share)) / (1 + np.cos(np.pi * share))
    quiet = (COUNTED_SPECTRA - 1) * erf(erfcinv(share) * _small(quantizer) / edge) ** 2
    surplus = np.minimum(np.arange(CLIPPED) / quiet, 4) - 1
    square = noise + (noise - tone) * surplus / (1 + (FAINTEST_TONE / share) ** 4)
    return (edge * np.sqrt(square) - quantizer.levels[-1]).astype(np.float32).ravel()
