"""VDIF: complex spectra are read, and real bands are written."""

from ..format import Format
from .encoder import VDIFEncoder
from .reader import adopt, read, search, sniff

FORMAT = Format(
    "vdif",
    sniff=sniff,
    search=search,
    read=read,
    adopt=adopt,
    conjugates=True,
    takes_rate=True,
    takes_header=True,
    encoder=VDIFEncoder,
)
