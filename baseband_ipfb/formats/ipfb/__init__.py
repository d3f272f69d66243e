"""Our own container. The specification is in the manual."""

from ..format import Format
from .reader import read, sniff

FORMAT = Format("ipfb", sniff=sniff, read=read)
