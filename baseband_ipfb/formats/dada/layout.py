"""Eight-bit DADA files, including MeerKAT's beamformer heaps.

A file is one or more frames: lines of text padded to ``HDR_SIZE``, and then a payload.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Self

from ...support import clock
from ..cards import Cards
from ..recording import FormatError

__all__ = ["Layout"]

HEAP = 256  # Spectra in a MeerKAT heap; its header does not say.


@dataclass(frozen=True)
class Layout:
    """A payload of signed bytes.

    Its axes are time, frequency and polarization in `order`, then the spectra of a
    heap, and last the real and imaginary parts.
    """

    nchan: int
    npol: int
    order: str
    ndim: int = 2
    heap: int = 1
    #: Whether consecutive spectra are swapped in pairs.
    swapped: bool = False

    @property
    def spectrum_bytes(self) -> int:
        return self.nchan * self.npol * self.ndim

    @property
    def heap_bytes(self) -> int:
        return self.heap * self.spectrum_bytes

    @property
    def strides(self) -> tuple[int, int]:
        """Bytes from one polarization to the next, and from one channel to the next."""
        unit = self.heap * self.ndim
        if self.order == "TFP":
            return unit, unit * self.npol
        return unit * self.nchan, unit

    def to_cards(self) -> dict[str, str | float]:
        return {
            "NBIT": 8,
            "NDIM": self.ndim,
            "NPOL": self.npol,
            "NCHAN": self.nchan,
            "ORDER": self.order,
        }

    @classmethod
    def from_cards(cls, cards: Cards) -> Self:
        ndim, nbit = cards.whole("NDIM", 1), cards.number("NBIT")
        instrument = cards.get("INSTRUMENT", "")
        meerkat = instrument.startswith("MKBF")
        order = "TPF" if meerkat else cards.get("ORDER", "TPF")
        if (ndim, nbit) != (2, 8) or order not in ("TPF", "TFP", "TF"):
            raise FormatError(
                cards.name,
                f"it has NDIM {ndim}, NBIT {nbit:g} and ORDER {order}; complex 8-bit "
                "spectra (NDIM 2, NBIT 8) in order TPF or TFP are supported.",
            )
        return cls(
            cards.whole("NCHAN", least=1),
            cards.whole("NPOL", least=1),
            order,
            heap=HEAP if meerkat else 1,
            swapped=instrument == "MKBFRo",
        )


def day_length(mjd: int) -> Fraction:
    return clock.from_mjd(mjd + 1) - clock.from_mjd(mjd)
