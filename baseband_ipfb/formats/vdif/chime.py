"""Where CHIME's VDIF, as kotekan writes it, departs from the standard."""

from datetime import datetime
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from baseband.base.encoding import FOUR_BIT_1_SIGMA

from ...recording.recording import FormatError, caution
from ...support import clock
from ..reading.cards import Cards
from ..reading.hints import Hints
from .layout import Words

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


def beam_of(
    name: str, headers: Words, threads: np.ndarray, second: int, hints: Hints
) -> Beam | None:
    """Return the layout of a tracking beam, if these valid headers are of one."""
    shape = (
        8 * headers["length"][0],
        headers["log2_nchan"][0],
        headers["bits_less_one"][0],
    )
    order = hints.header.get("ORDER")
    if hints.header.keys() - {"ORDER"} or order not in (None, "FTP", "TFP", "TF"):
        raise FormatError(name, "the only card for VDIF is ORDER: FTP, TFP or TF.")
    plain = order == "TF" or hints.channel_axis != -1
    if hints.instrument != "chime" or shape != (BEAM_BYTES, 3, 3) or plain:
        return None
    listed = np.median(headers["other_bins"]) > 0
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
    frequency_first = bool(listed and second >= clock.from_civil(REORDERED))
    early, late = map(clock.from_civil, IN_DOUBT)
    if order:
        frequency_first = order == "FTP"
    elif listed and early <= second < late:
        taken, other = ("FTP", "TFP") if frequency_first else ("TFP", "FTP")
        notes.append(
            f"the order within a frame changed at about its date. Reading it as {taken} "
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
