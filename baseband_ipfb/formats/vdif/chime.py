"""Where CHIME's VDIF, as kotekan writes it, departs from the standard."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from baseband.base.encoding import FOUR_BIT_1_SIGMA

from ...recording.labels import Labels
from ...recording.recording import FormatError, caution
from ...support import clock
from ..reading.cards import Cards
from ..reading.hints import Hints
from .layout import Words

RATE = Fraction(390625)
#: The station code that kotekan writes at ARO, and the size of a frame there.
ARO, ARO_BYTES = 0x4151, 1056
#: A tracking beam's frame: its size, and its spectra, channels and polarizations.
BEAM_BYTES, BEAM_SPECTRA, BEAM_CHANNELS = 5032, 625, 4
#: When kotekan put frequency before time, and a span in which either may have been in use.
REORDERED = datetime(2020, 11, 17)
IN_DOUBT = datetime(2020, 11, 1), datetime(2021, 7, 1)


class Beam(NamedTuple):
    """CHIME/Pulsar's frames, whose eight "channels" are four, of two polarizations."""

    #: The bins that each thread holds, ``(nthread, 4)``.
    bins: np.ndarray
    frequency_first: bool
    notes: tuple[str, ...]

    @property
    def strides(self) -> tuple[int, int]:
        """Bits from one spectrum to the next, and from one channel to the next."""
        if self.frequency_first:
            return 16, 16 * BEAM_SPECTRA
        return 16 * BEAM_CHANNELS, 16

    def order(self) -> np.ndarray:
        """Return the order that makes (thread, pol, channel) into (pol, rising bin)."""
        stored = np.arange(2 * self.bins.size).reshape(-1, 2, BEAM_CHANNELS)
        return stored.swapaxes(0, 1).reshape(2, -1)[:, np.argsort(self.bins, axis=None)]


def _shaped(headers: Words, size: int, log2_nchan: int) -> bool:
    """Say whether frames have this size and these channels, at four bits."""
    keys = ("length", "log2_nchan", "bits_less_one")
    return [headers[key][0] for key in keys] == [size // 8, log2_nchan, 3]


def may_be_beam(headers: Words) -> bool:
    return _shaped(headers, BEAM_BYTES, 3)


def _listed(headers: Words) -> bool:
    return bool(np.median(headers["other_bins"]))


def _is_beam(headers: Words) -> bool:
    """Say whether frames have the size of a tracking beam's, and its extended data."""
    filled = _listed(headers) or bool(np.median(headers["pointing"]))
    return _shaped(headers, BEAM_BYTES, 3) and not headers["edv"][0] and filled


def recognise(
    headers: Words, measure: Callable[[], Fraction | None]
) -> tuple[bool, str]:
    """Say whether these valid headers are CHIME's, and why. ``measure`` finds any rate."""
    station = int(headers["station"][0])
    whole = _shaped(headers, ARO_BYTES, 10) and not headers["edv"][0]
    if _is_beam(headers):
        return True, "its frames are those of CHIME/Pulsar"
    if whole and station == ARO:
        return True, "its frames are kotekan's, from station AQ (ARO)"
    rate = measure() if whole else None
    # A count of frames falls short if a second's last ones are lost.
    if whole and (0.99 * RATE < rate <= RATE if rate else not station):
        return (
            True,
            "like kotekan's, each frame is a spectrum of 1024 channels at 4 bits",
        )
    if whole or _shaped(headers, BEAM_BYTES, 3):
        return (
            False,
            "its frames have the size of 'chime', but may be another recorder's",
        )
    return False, "VDIF does not name its bank"


def as_chime(hints: Hints) -> Hints:
    """Return the hints that the preset would have given."""
    return replace(hints, instrument="chime", usual_rate=RATE)


def labels_of(headers: Words) -> Labels:
    """Name the telescope, if the frames tell it."""
    if _is_beam(headers):
        return Labels(telescope="CHIME")
    return Labels(telescope="ARO" if headers["station"][0] == ARO else None)


def truncates(headers: Words, second: int, hints: Hints) -> bool:
    """Say whether frames are of a beam that was rounded down, as since the order FTP came."""
    if hints.instrument != "chime" or not _shaped(headers, BEAM_BYTES, 3):
        return False
    if (order := hints.header.get("ORDER")) in ("FTP", "TFP"):
        return order == "FTP"
    return _listed(headers) and second >= clock.from_civil(REORDERED)


def beam_of(
    name: str, headers: Words, threads: np.ndarray, second: int, hints: Hints
) -> Beam | None:
    """Return the layout of a tracking beam, if these valid headers are of one."""
    order = hints.header.get("ORDER")
    if hints.header.keys() - {"ORDER"} or order not in (None, "FTP", "TFP", "TF"):
        raise FormatError(
            name,
            f"header is {hints.header}; the only card for VDIF is ORDER: FTP, TFP or TF.",
        )
    plain = order == "TF" or hints.channel_axis != -1
    beam = hints.instrument == "chime" and _shaped(headers, BEAM_BYTES, 3) and not plain
    if beam or order == "TF":
        hints.used.add("ORDER")
    if not beam:
        return None
    listed = _listed(headers)
    if not (order or listed or np.median(headers["pointing"])):
        caution(
            name,
            "its frames have the size of CHIME/Pulsar's, but no pointing. Reading them as "
            f"eight channels of one input; for a beam, pass {Cards.hint('ORDER', 'TFP')}.",
        )
        return None
    notes = []
    others = threads[:, None] + 256 * np.arange(1, BEAM_CHANNELS)
    if listed:
        for row, thread in zip(others, threads, strict=True):
            packed = np.sort(headers["other_bins"][headers["thread"] == thread])
            if len(packed):
                row[:] = packed[len(packed) // 2] >> np.array([0, 10, 20]) & 1023
    elif not order:
        notes.append(
            "its headers do not list its channels. Taking a thread's to be its id and "
            f"those 256, 512 and 768 above; pass {Cards.hint('ORDER', 'TFP')} to confirm, "
            "and channels to correct them."
        )
    frequency_first = truncates(headers, second, hints)
    early, late = map(clock.from_civil, IN_DOUBT)
    if not order and listed and early <= second < late:
        taken, other = ("FTP", "TFP") if frequency_first else ("TFP", "FTP")
        notes.append(
            f"the order and levels in a frame changed at about its date. Reading it as {taken} "
            f"(frequency, time, polarization); for the other, pass {Cards.hint('ORDER', other)}."
        )
    bins = np.column_stack([threads, others % 1024])
    return Beam(bins, frequency_first, tuple(caution(name, note) for note in notes))


def check_epoch(
    name: str, epoch: int, start: Fraction, hints: Hints
) -> tuple[str, ...]:
    """Warn that kotekan counted no leap seconds from the epoch 2000."""
    if hints.instrument != "chime" or epoch or hints.timed:
        return ()
    text = clock.to_civil(start)[0]
    day = datetime.fromisoformat(text[:10])
    leaps = clock.from_civil(day) - clock.DAY * (day - datetime(2000, 1, 1)).days
    if not leaps:
        return ()
    message = (
        "it counts from the epoch 2000, as kotekan did until September 2019, without leap "
        f"seconds. If kotekan wrote it, the true start is {leaps} s after the standard's "
        f"{text}, which is taken. Pass start_time to settle it."
    )
    return (caution(name, message),)


def looks_decoded(spectra: np.ndarray) -> bool:
    """Say whether these are baseband's four-bit levels, and so not whole counts."""
    values = spectra[np.isfinite(spectra)] * FOUR_BIT_1_SIGMA
    parts = np.array([values.real, values.imag])
    on_levels = np.allclose(parts, np.round(parts).clip(-8, 8), rtol=0, atol=1e-3)
    return on_levels and bool(np.round(parts).any())
