"""The memory that engines say they take, and wide channels, which are cut so as to save it."""

import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from builders import START
from plain_skies import bank, opened, quantized
from reference import mismatch, noise
from skies import blank_sky

from baseband_ipfb import Rechannelize
from baseband_ipfb.channels.engines import convolution, cutting
from baseband_ipfb.kernels.simd import real_fft, rows

#: For each engine, options of the inverse and of the new channels that call for it.
JOBS = {
    "TimestreamBank": ({"phi": 0.1}, {"factor": 8192}),
    "TimestreamConvolution": ({"phi": 0.1}, {"nchan": 1, "dm": 25}),
    "SubBandBank": ({}, {"factor": 8192}),
    "SubBandConvolution": ({}, {"nchan": 1, "dm": 25}),
}


@pytest.fixture(scope="module")
def spectra():
    x = noise(np.random.default_rng(0), 32 * 65539)
    return quantized(bank(x, 32)[:, None, :16]).repeat(2, 1)


@pytest.mark.parametrize("engine", JOBS)
def test_a_block_takes_about_what_its_engine_says(spectra, engine):
    inverse, options = JOBS[engine]

    def made():
        fh = opened(spectra, 32, start_time=START, workers=1, verify=False, **inverse)
        return Rechannelize(fh, **options)

    made().read(1)  # This loads the kernels.
    rows.rows.cache_clear()
    real_fft.twiddles.cache_clear()
    signal = (fine := made()).signal
    assert type(signal.engine).__name__ == engine
    tracemalloc.start()
    try:
        fine.read(1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # A source's estimate is for a full block, which is longer than this recording.
    own = signal.footprint.least
    assert 0.6 * own < peak < own + sum(each.footprint.least for each in signal.sources)


@pytest.mark.parametrize(
    "options", [{}, {"dm": 3}, {"dm": 3, "delay": 0.37 * u.us}], ids=str
)
def test_wide_channels_are_the_same_in_pieces(rng, monkeypatch, options):
    stream = blank_sky(rng, 2000)
    monkeypatch.setattr(convolution, "CHIRP_BYTES", 0)
    expected = Rechannelize(stream, nchan=3, **options).read()
    monkeypatch.setattr(cutting, "WIDE_BINS", 100)
    monkeypatch.setattr(cutting, "PIECE_BINS", 1000)
    assert mismatch(Rechannelize(stream, nchan=3, **options).read(), expected) < 1e-12
