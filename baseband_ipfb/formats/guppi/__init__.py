"""GUPPI raw files: blocks of channelized voltages."""

from ..format import Format
from .encoder import GuppiEncoder
from .reader import adopt, read, sniff

__all__ = ["FORMAT"]

FORMAT = Format(
    "guppi", aliases=("raw",), sniff=sniff, read=read, adopt=adopt, encoder=GuppiEncoder
)
