"""DADA files, including MeerKAT's beamformer heaps.

A file is one or more frames: lines of text padded to ``HDR_SIZE``, and then a payload.
"""

from dataclasses import dataclass
from fractions import Fraction

from ...support import clock

HEAP = 256  # Spectra in a MeerKAT heap; its header does not say.


@dataclass(frozen=True)
class DadaLayout:
    """A payload of integers or, at 32 bits, floats.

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
    bps: int = 8
    offset_binary: bool = False

    @property
    def floating(self) -> bool:
        return self.bps == 32

    @property
    def sample_bytes(self) -> int:
        return self.ndim * self.bps // 8

    @property
    def spectrum_bytes(self) -> int:
        return self.nchan * self.npol * self.sample_bytes

    @property
    def heap_bytes(self) -> int:
        return self.heap * self.spectrum_bytes

    @property
    def strides(self) -> tuple[int, int]:
        """Bytes from one polarization to the next, and from one channel to the next."""
        unit = self.heap * self.sample_bytes
        if self.order == "TFP":
            return unit, unit * self.npol
        return unit * self.nchan, unit

    def to_cards(self) -> dict[str, str | float]:
        return {
            "NBIT": self.bps,
            "NDIM": self.ndim,
            "NPOL": self.npol,
            "NCHAN": self.nchan,
            "ORDER": self.order,
        }


def day_length(mjd: int) -> Fraction:
    return clock.from_mjd(mjd + 1) - clock.from_mjd(mjd)
