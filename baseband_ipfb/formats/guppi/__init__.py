"""GUPPI raw files: blocks of channelized voltages."""

from ..format import Format
from .dialect import misread
from .encoder import GuppiEncoder
from .reader import adopt, read, sniff
from .syntax import SYNTAX

FORMAT = Format(
    "guppi",
    aliases=("raw",),
    sniff=sniff,
    search=SYNTAX.occurs_in,
    takes_header=True,
    read=read,
    adopt=adopt,
    misread=misread,
    encoder=GuppiEncoder,
)
