"""The cards that DADA's writers use differently, settled from the rest of the header."""

import re
from fractions import Fraction
from pathlib import Path

import numpy as np

from ...recording.recording import FormatError, caution
from ...support import clock
from ..lofar import on_station_grid
from ..reading.cards import Cards
from ..reading.hints import Hints
from ..reading.tuning import MEGA, Tuning, claim, tune
from .layout import HEAP, DadaLayout, day_length

#: The cards with which baseband begins a header of its own.
BASEBAND = ["HEADER", "HDR_VERSION", "HDR_SIZE", "DADA_VERSION"]
#: Instruments whose channelized data dspsr unpacks in ways that we do not.
FOREIGN = (
    "MOPSR",
    "KPSR",
    "SKA1",
    "AAVS2",
    "LFAASP",
    "LowCBF",
    "LuMP",
    "UWB",
    "Medusa",
)
#: The order of each of udpPacketManager's modes that keep a sample's parts together.
LOFAR_MODES = {"10": "TFP", "20": "TFP", "30": "FTP"}


def from_lofar(cards: Cards) -> bool:
    """Say whether udpPacketManager wrote this header."""
    return "UPM_MODE" in cards


def from_meerkat(cards: Cards) -> bool:
    """Say whether MeerKAT's beamformer wrote this header."""
    instrument = cards.get("INSTRUMENT", "")
    return instrument.startswith("MKBF") or instrument == "MeerKAT"


def misread(cards: Cards) -> list[str]:
    """Return the cards that baseband takes otherwise than this header's writer meant."""
    ordered = min(cards.whole("NCHAN", 1), cards.whole("NPOL", 1)) > 1
    doubts = {
        "ORDER": ordered and cards.get("ORDER", "TPF") != "TPF",
        "INSTRUMENT": from_meerkat(cards)
        or cards.get("INSTRUMENT") in (*FOREIGN, "LOFAR"),
        "PICOSECONDS": "MJD_START" not in cards and cards.number("PICOSECONDS", 0) != 0,
    }
    return [key for key, doubted in doubts.items() if doubted]


def layout_of(cards: Cards, notes: list[str]) -> DadaLayout:
    """Return the layout of the payloads."""
    ndim, nbit = cards.whole("NDIM", 1), abs(cards.number("NBIT"))
    if ndim != 2 or nbit not in (8, 16, 32):
        raise FormatError(
            cards.name,
            f"it has NDIM {ndim} and NBIT {nbit:g}; complex spectra (NDIM 2) of 8 or 16 "
            "bits, or of 32-bit floats, are supported.",
        )
    if not re.fullmatch(r"1|(\d+)/\1", factor := cards.get("OS_FACTOR", "1")):
        raise FormatError(
            cards.name, f"its OS_FACTOR is {factor}, so it is not critically sampled."
        )
    offset_binary = cards.get("ENCODING", "").upper().startswith("OFFSET")
    if nbit > 8 and (offset_binary or cards.get("ENDIAN", "").upper() == "BIG"):
        raise FormatError(
            cards.name,
            "beyond 8 bits, only signed little-endian samples are supported.",
        )
    nchan, npol = cards.whole("NCHAN", least=1), cards.whole("NPOL", least=1)
    heaped = from_meerkat(cards) and "ORDER" not in cards.given
    return DadaLayout(
        nchan,
        npol,
        "TPF" if heaped else _order(cards, min(nchan, npol) > 1, notes),
        heap=HEAP if heaped else 1,
        swapped=heaped and cards["INSTRUMENT"] == "MKBFRo",
        bps=int(nbit),
        offset_binary=offset_binary,
    )


def _order(cards: Cards, matters: bool, notes: list[str]) -> str:
    """Without a card, baseband has polarization before frequency, and dspsr after."""
    instrument, order = cards.get("INSTRUMENT", ""), cards.get("ORDER")
    if order is not None:
        if order not in ("TPF", "TFP", "TF"):
            raise FormatError(
                cards.name, f"it has ORDER {order}; TPF and TFP are supported."
            )
        return order
    if from_lofar(cards):
        if cards["UPM_MODE"] not in LOFAR_MODES:
            raise FormatError(
                cards.name,
                f"udpPacketManager wrote it in mode {cards['UPM_MODE']}. Use mode 10, 20 "
                "or 30, or open the packet files themselves.",
            )
        return LOFAR_MODES[cards["UPM_MODE"]]
    # psrdada's template opens as baseband's does, but is full of comments.
    opens_so = list(cards)[: len(BASEBAND)] == BASEBAND
    if opens_so and "MJD_START" in cards and not cards.commented:
        return "TPF"
    if instrument in FOREIGN:
        raise FormatError(
            cards.name,
            f"INSTRUMENT {instrument} has a layout of its own, which is not supported. If "
            f"this file is plain, pass {Cards.hint('ORDER', 'TFP')}.",
        )
    if instrument in ("LOFAR", "dspsr"):
        return "TFP"
    if matters:
        message = (
            "it has no ORDER card. Reading it as baseband does, by time, polarization and "
            f"frequency (TPF); for dspsr's order, pass {Cards.hint('ORDER', 'TFP')}."
        )
        notes.append(caution(cards.name, message))
    return "TPF"


def tuning_of(cards: Cards, layout: DadaLayout, hints: Hints) -> Tuning:
    """Return the rate and the sky frequencies of the channels, as they are stored."""
    cards.number("TSAMP")  # It must be there.
    rates = [
        claim(cards, "TSAMP", MEGA, -1),
        claim(cards, "BYTES_PER_SECOND", Fraction(1, layout.spectrum_bytes)),
    ]
    spacings = [claim(cards, "BW", Fraction(MEGA, layout.nchan))]
    if not from_lofar(cards):  # Its CHAN_BW does not follow BW's sign.
        spacings.append(claim(cards, "CHAN_BW", MEGA))
    centre = cards.number("FREQ") * MEGA if "FREQ" in cards else None
    tuning = tune(cards, hints, layout.nchan, rates, spacings, centre)
    nfft = meerkat_nfft(cards, tuning.rate)
    return _on_samplers_grid(cards, tuning, nfft) if nfft else tuning


def meerkat_nfft(cards: Cards, rate: Fraction) -> int | None:
    """Return the length of the bank, if this is a MeerKAT header that tells it."""
    if not from_meerkat(cards):
        return None
    return round(cards.number("ADC_SAMPLE_RATE", 0) / rate) or None


def _on_samplers_grid(cards: Cards, tuning: Tuning, nfft: int) -> Tuning:
    """Channels are at whole multiples of the rate, which undoes the rounding of FREQ."""
    rate = clock.exact(cards.number("ADC_SAMPLE_RATE")) / nfft
    interval, centre = claim(cards, "TSAMP", MEGA, -1), claim(cards, "FREQ", MEGA)
    key = "TSAMP"
    if interval and interval.allows(rate, 1e-6):
        tuning, key = tuning._replace(rate=rate), "FREQ"
        # Narrow-band modes, which have longer banks, may be tuned anywhere.
        if tuning.frequency is None or centre is None or nfft > 2**16:
            return tuning
        exact = np.round(tuning.frequency / float(rate)) * float(rate)
        if centre.allows(Fraction(exact.mean()), 1e-12):
            return tuning._replace(frequency=exact)
    if key in cards.given:
        return tuning
    message = (
        f"{key} {cards[key]} does not fit a bank that ADC_SAMPLE_RATE feeds. Taking "
        f"{key}; overrule it with header={{{key!r}: ...}}."
    )
    return tuning._replace(notes=(*tuning.notes, caution(cards.name, message)))


def epoch(cards: Cards, rate: Fraction, hints: Hints, notes: list[str]) -> Fraction:
    """Return the instant from which ``OBS_OFFSET`` counts."""
    picoseconds = cards.whole("PICOSECONDS", 0, least=-(10**12))
    try:
        stated = _stated_epoch(cards, Fraction(picoseconds, 10**12))
    except ValueError as error:
        if hints.timed:
            return Fraction(0)
        raise FormatError(
            cards.name,
            f"cannot read its start time: {error}. Pass start_time, or overrule a card "
            "with header={KEY: VALUE}.",
        ) from None
    named = re.match(r"(\d{4}(?:-\d\d){3}:\d\d:\d\d)_\d{16}", Path(cards.name).name)
    settled = hints.timed or cards.given & {"UTC_START", "MJD_START"}
    if named and not settled and cards.get("UTC_START", named[1])[:19] != named[1]:
        message = (
            f"its UTC_START, {cards['UTC_START']}, is not the time in its name. Taking "
            "UTC_START; pass start_time if that is wrong."
        )
        notes.append(caution(cards.name, message))
    return on_station_grid(stated, rate) if from_lofar(cards) else stated


def _stated_epoch(cards: Cards, fraction: Fraction) -> Fraction:
    keys = cards.keys() & {"UTC_START", "MJD_START"}
    keys = keys & cards.given or keys
    if not keys:
        raise ValueError("it has neither UTC_START nor MJD_START")
    if "UTC_START" in keys:
        second, _, decimals = cards["UTC_START"].partition(".")
        utc = clock.from_text(second)
        utc += fraction if "PICOSECONDS" in cards else _decimal(decimals)
    if "MJD_START" not in keys:
        return utc
    day, _, decimals = cards["MJD_START"].partition(".")
    mjd = clock.from_mjd(int(day)) + _decimal(decimals) * day_length(int(day))
    if "UTC_START" not in keys:
        return mjd
    # UTC_START is exact unless MJD_START adds to it more than its own rounding, which is
    # at least that of a double if it has the 17 decimals that C prints.
    digits = 11 if from_lofar(cards) else min(len(decimals), 15)
    rounding = Fraction(clock.DAY, 10**digits)
    if abs(mjd - utc) > 1 + rounding:
        raise ValueError(f"UTC_START and MJD_START differ by {float(mjd - utc):.3g} s")
    return utc if abs(mjd - utc) <= rounding or "PICOSECONDS" in cards else mjd


def _decimal(digits: str) -> Fraction:
    return Fraction(int(digits or 0), 10 ** len(digits))
