"""A job that is cut by time gives the records of the whole job, each once."""

from itertools import pairwise

import astropy.units as u
import decoders
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scenes import observed

from baseband_ipfb import Correlate, Rechannelize, write

pytestmark = pytest.mark.filterwarnings("ignore:.*(no position|telescope is unknown)")

#: Times from the stream's start, none on a sample, a mean or a frame.
CUTS = [0, 1234.567, 2600.01, None]
BAND = {"bands": (602, 610) * u.MHz, "scale": 0.5}


def pieces():
    for start, stop in pairwise(CUTS):
        yield {"start": start * u.us, "duration": stop and (stop - start) * u.us}


@pytest.mark.parametrize(
    ("suffix", "decode", "factor", "options"),
    [
        ("h5", decoders.hdf5, None, {}),
        ("h5", decoders.hdf5, 2, {"average": 7}),
        ("dada", decoders.dada, None, {"scale": 1}),
        ("dada", decoders.dada, None, BAND),
        ("vdif", decoders.vdif, None, BAND | {"bps": 8, "samples_per_frame": 800}),
        ("raw", decoders.guppi, 2, {"scale": 0.5}),
        ("raw", decoders.guppi, 2, {"scale": 0.5, "samples_per_frame": 10}),
        ("fil", decoders.sigproc, 2, {"average": 7}),
    ],
)
def test_files_join(tmp_path, suffix, decode, factor, options):
    stream = Rechannelize(observed(), factor) if factor else observed()

    def written(**stretch):
        path = tmp_path / f"a.{suffix}"
        write(stream, path, overwrite=True, **options, **stretch)
        return decode(path)

    whole = written()
    parts = [written(**piece) for piece in pieces()]
    # Resampling in other transforms may round a value the other way.
    rounding = 1 if "bands" in options else 1e-5 * abs(whole.data).max()
    assert_allclose(np.concatenate([p.data for p in parts]), whole.data, atol=rounding)
    firsts = np.cumsum([0, *(len(part.data) for part in parts[:-1])])
    starts = [float(part.start - whole.start) for part in parts]
    # A filterbank file's start is good to 0.63 µs.
    assert_allclose(starts, firsts / whole.rate, atol=7e-7 if suffix == "fil" else 1e-9)


def test_visibilities_join():
    whole = Correlate(observed(), 2, average=7)
    parts = [Correlate(observed(), 2, average=7, **piece) for piece in pieces()]
    expected = whole.read()
    found = np.concatenate([part.read() for part in parts])
    assert_allclose(found, expected, atol=1e-5 * abs(expected).max())
    for one, later in pairwise(parts):
        assert abs(one.stop_time - later.start_time) < 1 * u.ns


def test_a_short_cut_keeps_its_own_start():
    stream = Correlate(observed(), 2, average=7, start=40 * u.us, duration=100 * u.us)
    counted = Correlate(observed(), 2, average=7, start=10, duration=25)
    assert_array_equal(stream.read(), counted.read())
