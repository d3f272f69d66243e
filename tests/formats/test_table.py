"""A format from outside the package needs one entry in the table, and nothing else."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from builders import opened
from numpy.testing import assert_array_equal
from reference import forward, mismatch, noise, stamped

from baseband_ipfb import PFB, open_spectra, write
from baseband_ipfb.formats import table
from baseband_ipfb.formats.format import Format
from baseband_ipfb.formats.writing.encoder import Encoder, Tally
from baseband_ipfb.recording.arrays import from_array
from baseband_ipfb.recording.labels import Labels

MAGIC, NCHAN = b"TOY FORMAT\n", 17


def sniff(path, head):
    return head.startswith(MAGIC)


def read(paths, hints):
    values = np.fromfile(paths[0], np.complex64, offset=len(MAGIC))
    recording = from_array(values.reshape(-1, 1, NCHAN), Fraction(1000))
    labels = replace(Labels(), telescope="Toy")
    return recording.described(name=str(paths[0]), format="toy", labels=labels)


class ToyEncoder(Encoder):
    record_bytes = 8 * NCHAN

    def header(self):
        return MAGIC

    def encode(self, first, chunk):
        return chunk.samples, Tally(chunk.samples.size)


@pytest.fixture
def toy(monkeypatch):
    format = Format("toy", sniff=sniff, read=read, encoder=ToyEncoder)
    monkeypatch.setattr(table, "FORMATS", [format, *table.FORMATS])


def test_a_new_format_is_found_inverted_and_written(toy, rng, tmp_path):
    pfb = PFB(32, 3)
    x = noise(rng, (32 * 402, 1))
    path = tmp_path / "recording"
    path.write_bytes(MAGIC + forward(x, pfb.window).astype(np.complex64).tobytes())

    fh = opened(path, pfb, phi=1e-3)
    assert (fh.info.raw_format, fh.telescope) == ("toy", "Toy")
    inner = slice(3200, -3200)
    assert mismatch(fh.read()[inner], stamped(x, pfb.window)[inner, 0]) < 0.05

    write(open_spectra(path, squeeze=False), tmp_path / "copy.toy")
    assert_array_equal(*(np.fromfile(p, "u1") for p in (path, tmp_path / "copy.toy")))
