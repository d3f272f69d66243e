"""The cards that GUPPI's writers use differently, settled from the rest of the file."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

from ...bank.presets import meerkat_preset
from ...recording.recording import FormatError, caution
from ...recording.telescopes import usual_name
from ...support import clock
from ..lofar import PER_PACKET, on_station_grid
from ..reading.cards import Cards
from ..reading.hints import Hints
from .layout import GuppiLayout

#: The cards with which baseband begins a header of its own.
BASEBAND = ["BACKEND", "BLOCSIZE", "STT_OFFS", "PKTIDX", "OVERLAP"]
#: Seconds by which a file's name may differ from its start, as scans begin late.
NAME_SLACK = 300


class BlockTiming(NamedTuple):
    """A block's first spectrum is ``PKTIDX·unit`` spectra after the instant ``zero``."""

    unit: Fraction
    zero: Fraction


def from_lofar(cards: Cards) -> bool:
    """Say whether udpPacketManager wrote this header."""
    return cards.get("FRONTEND") == "LOFAR-RSP"


def _from_baseband(cards: Cards) -> bool:
    return list(cards)[: len(BASEBAND)] == BASEBAND


def _from_setigen(cards: Cards) -> bool:
    return "SETIGEN" in cards.get("TELESCOP", "") + cards.get("OBSERVER", "")


def preset(cards: Cards, rate: Fraction) -> tuple[str | None, str]:
    """Return the preset, if the header settles it, and the grounds."""
    backend, order = cards.get("BACKEND"), cards.get("PKTFMT")
    telescope = str(usual_name(cards.text("TELESCOP"))).upper()
    ours = list(cards)[:2] == ["BACKEND", "FRONTEND"] and cards["FRONTEND"] == "unknown"
    if ours or _from_baseband(cards) or _from_setigen(cards):
        return None, "software wrote it, and did not record its bank"
    if from_lofar(cards):
        return "lofar", "udpPacketManager wrote it from LOFAR packets"
    if order == "SPEAD" or telescope == "MEERKAT":
        return meerkat_preset(cards.get("FENCHAN"))
    if order == "ATASNAPV" or telescope == "ATA":
        return None, "the ATA has had both 'ata' and PFB(8192, ntap=8)"
    if backend in ("GUPPI", "PUPPI") and telescope in ("GBT", "ARECIBO", "NONE"):
        if math.isclose(rate, 3e9 / 1024, rel_tol=1e-5):
            return "breakthrough-listen", "its channels are 3000/1024 MHz wide"
        if "DIRECTIO" not in cards:  # Only the later recorders have that card.
            return "guppi", f"its BACKEND is {backend}"
    return None, f"with BACKEND {backend}, 'guppi' or 'breakthrough-listen' may apply"


def misread(cards: Cards) -> list[str]:
    """Return the cards that baseband takes otherwise than this header's writer meant."""
    if _from_baseband(cards):
        return []
    own_unit = from_lofar(cards) or _from_setigen(cards) or "PIPERBLK" in cards
    half_spectra = cards.whole("PKTSIZE", 0) == 2 * cards.whole("OBSNCHAN")
    doubts = {
        "NPOL": cards.get("NPOL") == "2" and not half_spectra,
        "NANTS": cards.whole("NANTS", 1) > 1,
        "NBITS": cards.whole("NBITS", 8) != 8,
        "PKTSTART": cards.whole("PKTSTART", 0) > 0,
        "PKTIDX": own_unit,
    }
    return [key for key, doubted in doubts.items() if doubted]


def polarizations(cards: Cards, steps: Sequence[int], notes: list[str]) -> int:
    """Return the number of polarizations, given the steps of ``PKTIDX``.

    ``NPOL`` 2 is one to baseband, which counts real parts, and two to the recorders.
    """
    stated = cards.whole("NPOL")
    if stated not in (1, 2, 4) or (stated == 1 and cards.get("OBSNCHAN") == "1"):
        raise FormatError(
            cards.name,
            f"it has NPOL {stated} and OBSNCHAN {cards.get('OBSNCHAN')}; a filter bank's "
            "complex channels, with NPOL 1, 2 or 4, are supported.",
        )
    if stated != 2 or "NPOL" in cards.given:
        return min(stated, 2)
    if _from_baseband(cards):
        return 1
    modern = cards.keys() & {"NANTS", "PIPERBLK"}
    if modern or from_lofar(cards) or _from_setigen(cards):
        return 2
    bits = 2 * cards.whole("OBSNCHAN", least=1) * cards.whole("NBITS", 8, least=1)
    if Fraction(4 * cards.whole("BLOCSIZE"), bits) - cards.whole("OVERLAP", 0) in steps:
        return 2  # PKTIDX counts the spectra of two.
    if 8 * cards.whole("PKTSIZE", 0) == bits:
        return 1  # A packet is too small for a spectrum of two.
    # guppi_daq always writes 4, so baseband has changed a copy of its header.
    copied = "DISKSTAT" in cards and "DIRECTIO" not in cards
    taken, other = ("one polarization", 4) if copied else ("two polarizations", 1)
    message = (
        "NPOL 2 is one polarization to baseband and two to dspsr and rawspec. Reading "
        f"{taken}; for the other, pass {Cards.hint('NPOL', other)}."
    )
    notes.append(caution(cards.name, message))
    return 1 if copied else 2


def timing(
    cards: Cards,
    layout: GuppiLayout,
    steps: Sequence[int],
    first: int,
    rate: Fraction,
    hints: Hints,
    notes: list[str],
) -> BlockTiming:
    """Relate ``PKTIDX`` to time, given its steps and its value in the first block."""
    origin = 0 if _from_baseband(cards) else cards.whole("PKTSTART", 0)
    unit, doubt = _unit(cards, layout, steps)
    if doubt and (steps or (first != origin and not hints.timed)):
        step = float(layout.stride / unit)
        message = (
            f"nothing settles what PKTIDX counts. Taking it to step by {step:.10g} a "
            f"block; for another step, pass {Cards.hint('PIPERBLK', doubt)}."
        )
        notes.append(caution(cards.name, message))
    stated = _stated_start(cards)
    zero = None if stated is None else stated - origin * unit / rate
    disputes = [] if stated is None else _check_name(cards, stated)
    if stated is not None and from_lofar(cards):
        zero = on_station_grid(stated, rate)
    if (sync := _sync_time(cards)) is not None:
        # STT_* is cut to nanoseconds, and without PKTSTART it is the time of no count.
        if zero is None or abs(zero - sync) < 1e-6 or "PKTSTART" not in cards:
            zero = sync
        else:
            disputes.append(
                f"STT_* and SYNCTIME give starts {float(zero - sync):.6g} s apart. Taking "
                "STT_*; pass start_time if that is wrong."
            )
    if zero is None:
        zero = Fraction(0)
        disputes.append("it has no STT_IMJD, so its date is unknown. Pass start_time.")
    if not hints.timed:
        notes += (caution(cards.name, dispute) for dispute in disputes)
    return BlockTiming(unit, zero)


def _unit(
    cards: Cards, layout: GuppiLayout, steps: Sequence[int]
) -> tuple[Fraction, int]:
    """Return the spectra in one count and, if that is in doubt, another step per block."""
    stride = layout.stride
    if "PIPERBLK" in cards:
        return Fraction(stride, cards.whole("PIPERBLK", least=1)), 0
    if from_lofar(cards):
        return Fraction(PER_PACKET), 0
    if _from_setigen(cards):
        return Fraction(1), 0
    packet = Fraction(cards.whole("PKTSIZE", 0), layout.spectrum_bytes)
    # Listen's two-bit files keep the cards of their eight-bit originals.
    packets = [packet / 4, packet] if layout.bps == 2 else [packet]
    units = [unit for unit in (*packets, Fraction(1)) if unit]
    fits = Counter(unit for unit in units for step in steps if step * unit == stride)
    if fits:
        return fits.most_common(1)[0][0], 0
    counted = cards.number("NPKT", 0)
    vouched = _from_baseband(cards) or packet == 1
    vouched |= math.isclose(counted * units[0], layout.per_block, rel_tol=0.05)
    if not steps:
        return units[0], 0 if vouched else stride
    step = _common_step(steps)
    blocks = step * units[0] / stride
    if not packet or blocks.denominator > 1:
        return Fraction(stride, step), 0
    # Either no two blocks are neighbours, or PKTSIZE does not say what is counted.
    if vouched or len(steps) == 1:
        return units[0], 0 if vouched else step
    return Fraction(stride, step), math.ceil(step / blocks)


def _common_step(steps: Sequence[int]) -> int:
    """Return the step of which most are multiples. A tiny one is a corrupt counter."""
    usual = median_low(steps)
    plausible = sorted({step for step in steps if 16 * step > usual})
    return max(plausible, key=lambda unit: sum(step % unit == 0 for step in steps))


def _stated_start(cards: Cards) -> Fraction | None:
    if not cards.keys() & {"STT_IMJD", "STT_SMJD"}:
        return None
    number = cards.whole("STT_IMJD")
    try:
        day = clock.from_mjd(number)
    except ValueError as error:
        raise FormatError(cards.name, f"STT_IMJD is not a date: {error}.") from None
    second = clock.exact(cards.number("STT_SMJD"))
    return day + second + clock.exact(cards.number("STT_OFFS", 0))


def _sync_time(cards: Cards) -> Fraction | None:
    """Return the instant from which an array counts, unless the user gives the start."""
    unix = cards.whole("SYNCTIME", 0)
    overruled = any(key.startswith(("STT_", "PKTSTART")) for key in cards.given)
    if overruled or _from_baseband(cards) or not 10**9 < unix < 4 * 10**9:
        return None
    return clock.from_unix(unix)


def _check_name(cards: Cards, stated: Fraction) -> list[str]:
    """Names are like guppi_60000_03600_source or, with the day alone, puppi_60000_source."""
    name = Path(cards.name).name
    match = re.search(r"(?:[gp]uppi|vegas)_([56]\d{4})_(?:(\d{5})_)?", name)
    if not match or any(key.startswith("STT_") for key in cards.given):
        return []
    late = stated - clock.from_mjd(int(match[1])) - int(match[2] or 0)
    if -NAME_SLACK < late < NAME_SLACK + (0 if match[2] else clock.DAY):
        return []
    return [
        f"its header's start is {float(late):.0f} s from that in its name. Taking the "
        "header's; pass start_time if that is wrong."
    ]
