"""DADA: spectra are read, and spectra or timestreams are written."""

from ..format import Format
from .dialect import misread
from .encoder import DadaEncoder
from .reader import adopt, read, sniff
from .syntax import SYNTAX

FORMAT = Format(
    "dada",
    sniff=sniff,
    search=SYNTAX.occurs_in,
    takes_header=True,
    read=read,
    adopt=adopt,
    misread=misread,
    encoder=DadaEncoder,
)
