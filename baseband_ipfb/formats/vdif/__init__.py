"""VDIF: complex spectra are read, and real bands are written."""

from ..format import Format
from .encoder import VDIFEncoder
from .reader import adopt, read, sniff

__all__ = ["FORMAT"]

FORMAT = Format(
    "vdif",
    sniff=sniff,
    read=read,
    adopt=adopt,
    conjugates=True,
    takes_rate=True,
    encoder=VDIFEncoder,
)
