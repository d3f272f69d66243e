"""DADA: spectra are read, and spectra or timestreams are written."""

from ..format import Format
from .encoder import DadaEncoder
from .reader import adopt, read, sniff

__all__ = ["FORMAT"]

FORMAT = Format("dada", sniff=sniff, read=read, adopt=adopt, encoder=DadaEncoder)
