"""Our own container. The specification is in the manual."""

from ..format import Format
from .reader import read, sniff

__all__ = ["FORMAT"]

FORMAT = Format("ipfb", sniff=sniff, read=read)
