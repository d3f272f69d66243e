"""The one value that says what samples are, from reader to stream to encoder."""

import math
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from ..bank.pfb import PFB
from ..bank.quantizer import Quantizer
from .labels import FEEDS, Labels
from .processing import DelayFunction, Processing
from .targets import Target
from .telescopes import antenna_field

#: The IAU's name for a feed, by its label's first letter, or by its direction as at CHIME.
INITIALS = dict(zip("XHYVLR", "XXYYLR", strict=True))
DIRECTIONS = dict.fromkeys(["N", "S", "NN", "SS"], "X")
DIRECTIONS |= dict.fromkeys(["E", "W", "EE", "WW"], "Y")


@dataclass(frozen=True, eq=False, kw_only=True)
class Backend:
    """What a recording tells of the bank and the quantizer that made it."""

    quantizer: Quantizer | None = None
    #: Bin number of each channel, and the length of the FFT.
    bins: np.ndarray | None = None
    nfft: int | None = None
    #: Whether it is one share of a band, from a bin that it does not name.
    share: bool = False
    #: Whether the reader has moved the instrument's stamps to the window's centre.
    centred: bool = False
    #: Digital gains, ``(ninput, nchan)``.
    gain: np.ndarray | None = None
    #: A self-describing file has its bank, and the φ of every channel.
    pfb: PFB | None = None
    phi: float | None = None
    #: The preset, if the file settles it, and the grounds for that or for any doubt.
    preset: str | None = None
    why: str = "nothing in it names the instrument"


@dataclass(frozen=True, eq=False, kw_only=True)
class Description:
    """Samples of shape ``(length, *input_shape)``, or ``(..., nchan)`` if in channels.

    A reader makes one, and each operation derives its own with `dataclasses.replace`.
    """

    name: str
    #: The format that the samples came from.
    format: str
    #: Samples from first to last, missing ones included.
    length: int
    input_shape: tuple[int, ...]
    #: None for a timestream.
    nchan: int | None
    #: Samples per second, and the instant (see `.clock`) of the first.
    rate: Fraction
    start: Fraction
    complex_data: bool = True
    #: For detected power, the spectra in each mean.
    averaged: int = 1
    processing: Processing = field(default_factory=Processing)

    #: Sky frequency of zero FFT frequency in Hz, with shape ``(nchan,)`` or ``()``.
    frequency: np.ndarray | None = None
    sideband: int = 1
    #: Hz of `frequency` that come from a mixer whose phase is zero at `start`.
    mixer: Fraction = Fraction(0)
    #: The label of each input, ``(ninput,)``.
    polarization: np.ndarray | None = None
    labels: Labels = field(default_factory=Labels)

    #: The files that are read.
    paths: tuple[Path, ...] = ()
    #: Whether samples come from a stream of someone else's, which reading them moves.
    borrowed: bool = False
    bps: int = 32
    header0: object = None
    #: What a user should know, shown by ``info``.
    notes: tuple[str, ...] = ()
    backend: Backend = field(default_factory=Backend)
    #: For visibilities, whose inputs are pairs: the stations that were correlated.
    array: "Array | None" = None

    @property
    def channelized(self) -> bool:
        return self.nchan is not None

    @property
    def ninput(self) -> int:
        return math.prod(self.input_shape)

    @property
    def width(self) -> int:
        """Values per input in one sample: the channels, or 1 for a timestream."""
        return self.nchan or 1

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return (*self.input_shape, self.nchan) if self.nchan else self.input_shape

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.length, *self.sample_shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex64 if self.complex_data else np.float32)

    @property
    def sample_bytes(self) -> int:
        return self.ninput * self.width * self.dtype.itemsize

    @property
    def stop(self) -> Fraction:
        """The instant one sample after the last."""
        return self.instant(self.length)

    @property
    def feeds(self) -> str:
        """The IAU's letter for each input (X north, Y east, L or R), if labels tell all."""
        given = () if self.polarization is None else self.polarization
        labels = [str(label).upper() for label in given]
        compass = [DIRECTIONS.get(label) for label in labels]
        if set(compass) == {"X", "Y"}:
            return "".join(map(str, compass))
        if not all(label[:1] in INITIALS for label in labels):
            return ""
        feeds = "".join(INITIALS[label[0]] for label in labels)
        swap = str.maketrans("XY", "YX") if self.labels.x_is_east else {}
        return feeds.translate(swap)

    @property
    def basis(self) -> str | None:
        """``'linear'`` or ``'circular'``, by the inputs' labels or else by the header."""
        feeds = set(self.feeds)
        fitting = (
            basis for basis, pair in FEEDS.items() if feeds and feeds <= set(pair)
        )
        return next(fitting, self.labels.basis)

    @property
    def hand(self) -> int:
        """1 if the first input is the IAU's X or L, and −1 if it is Y or R."""
        if feeds := self.feeds:
            return -1 if feeds[0] in "YR" else 1
        return -1 if self.labels.x_is_east else self.labels.hand

    @property
    def antenna_field(self) -> str | None:
        """The telescope's name, or that of its low-band antennas if those were used."""
        sky = self.frequency
        if sky is not None and not self.channelized:
            sky = np.array(self.extent())
        return antenna_field(self.labels.telescope, sky)

    @property
    def oscillator(self) -> Fraction:
        """The part of a timestream's `frequency`, in Hz, that is not from the `mixer`."""
        sky = (
            0.0 if self.frequency is None else float(self.frequency - float(self.mixer))
        )
        return Fraction(sky).limit_denominator(4096)

    def instant(self, offset: int | Fraction) -> Fraction:
        """Return the instant of a sample."""
        return self.start + offset / self.rate

    def extent(self) -> tuple[float, float]:
        """Return the sky frequencies that a timestream spans, in Hz; from 0 if unknown."""
        zero = 0.0 if self.frequency is None else float(self.frequency)
        half = self.sideband * float(self.rate) / 2
        low, high = sorted((zero - half if self.complex_data else zero, zero + half))
        return low, high

    def broadcast_polarization(self) -> np.ndarray:
        """Return the inputs' labels, which must be known, shaped to fit a sample."""
        shape = (*self.input_shape, 1) if self.channelized else self.input_shape
        return np.reshape(np.asarray(self.polarization), shape)

    def processing_cards(self) -> dict[str, str | float]:
        """Return the cards that record the `processing`, for a file of just these samples."""
        return self.processing.to_cards(self.start, self.stop)

    def between(self, first: int, last: int) -> Self:
        """Describe a stretch of these samples."""
        return replace(self, start=self.instant(first), length=last - first)

    def require_sky(self, what: str) -> np.ndarray:
        """Return `frequency`, or say that ``what`` needs it."""
        if self.frequency is None:
            raise ValueError(
                f"{self.name}: {what} needs the sky frequency, which is unknown. Give it "
                "with the bank, as in PFB.preset(name, frequency=..., sideband=...)."
            )
        return self.frequency


@dataclass(frozen=True, eq=False)
class Array:
    """The spectra of stations whose inputs are counted in order."""

    stations: tuple[Description, ...]
    #: Each input's geocentric metres, ``(ninput, 3)``, if they were given or needed.
    sites: np.ndarray | None = None
    #: The source whose geometric delays were removed, if one was tracked.
    target: Target | None = None
    #: Whether the delays are known to hold no geometry but the `target`'s.
    accounted: bool = False
    #: If quantization is corrected: the coherence that it leaves, ``(nstation, nstation)``.
    kept: np.ndarray | None = None
    #: Each station's weight for the phase of each channel, by rising frequency, ``(nstation,
    #: nchan)``. It is below 1 near the end of a run of recorded channels.
    end_weights: np.ndarray | None = None

    @cached_property
    def phase_weights(self) -> np.ndarray | None:
        """The `end_weights` of each pair, ``(npair, nchan)``; None if all are 1.

        The bend grows with the delay, so the two feeds of one antenna have none.
        """
        if self.end_weights is None:
            return None
        numbers = np.arange(len(self.station)) - np.searchsorted(
            self.station, self.station
        )
        antenna = len(self.station) * self.station + numbers // 2
        apart = np.not_equal(*antenna[self.pairs.T])
        if not apart.any() or self.end_weights.min() == 1:
            return None
        weights = self.end_weights[self.station[self.pairs.T]].min(0)
        return np.where(apart[:, None], weights, np.float32(1))

    @cached_property
    def quantization(self) -> np.ndarray:
        """What each pair was divided by to correct for quantization; 1 for a power."""
        if self.kept is None:
            return np.ones(len(self.pairs))
        return np.where(
            np.equal(*self.pairs.T), 1, self.kept[*self.station[self.pairs.T]]
        )

    @property
    def delays(self) -> list[DelayFunction | None]:
        """The delay that was removed from each station, if any."""
        return [each.processing.delay for each in self.stations]

    @cached_property
    def names(self) -> list[str]:
        """The stations' telescopes if that tells them apart, and else their numbers."""
        names = [each.labels.telescope or "" for each in self.stations]
        distinct = len({*names, ""}) > len(names)
        return names if distinct else [str(n) for n in range(len(names))]

    def removed(self, instant: Fraction, later: np.ndarray) -> np.ndarray:
        """Return the delays in s, so many seconds after an instant, as ``(n, nstation)``."""
        return np.transpose(
            [delay(instant, later) if delay else 0 * later for delay in self.delays]
        )

    @cached_property
    def station(self) -> np.ndarray:
        """The station of each input."""
        return np.repeat(
            range(len(self.stations)), [each.ninput for each in self.stations]
        )

    @cached_property
    def pairs(self) -> np.ndarray:
        """All inputs i ≤ j, as ``(npair, 2)``."""
        return np.transpose(np.triu_indices(len(self.station)))
