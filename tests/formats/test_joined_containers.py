"""Containers with saved samples, opened as a list, against one that was never split."""

import astropy.units as u
import numpy as np
import pytest
from builders import START, opened
from numpy.testing import assert_allclose, assert_array_equal
from reference import noise
from scenes import record

import baseband_ipfb as ipfb
from baseband_ipfb import PFB, Prior

NFFT, NSPECTRA = 32, 900
#: Every fifth frame of the paths that an even or an odd number of taps nearly loses.
MASK = np.zeros((5, NFFT), bool)
MASK[0, :4] = MASK[0, 12:20] = MASK[0, -4:] = True


@pytest.fixture(params=[(4, False), (5, True)], ids=["real", "complex"])
def scene(request, rng):
    ntap, complex_input = request.param
    pfb = PFB(NFFT, ntap, complex_input=complex_input)
    x = noise(rng, ((NSPECTRA + ntap - 1) * NFFT, 2))
    return pfb, x + 1j * noise(rng, x.shape) if complex_input else x


def pieces(folder, x, pfb, spans, mask=MASK):
    """Record each span of spectra in a file of its own, whose mask starts afresh."""
    return [
        record(
            folder / f"{lo}_{hi}.ipfb",
            x[lo * NFFT : (hi + pfb.ntap - 1) * NFFT],
            pfb,
            prior=mask,
            time=START + lo * NFFT / (16 * u.MHz),
        )
        for lo, hi in spans
    ]


def test_pieces_equal_the_whole(tmp_path, scene):
    pfb, x = scene
    whole = opened(pieces(tmp_path, x, pfb, [(0, 900)]))
    joined = opened(pieces(tmp_path, x, pfb, [(600, 900), (0, 200), (200, 600)]))
    assert (joined.method, joined.shape) == ("cg", whole.shape)
    assert abs(joined.start_time - whole.start_time) < 0.1 * u.ns
    # Where two blocks save a sample, their 16-bit steps differ.
    assert_allclose(joined.read(), whole.read(), atol=5e-4)


@pytest.mark.filterwarnings("ignore::baseband_ipfb.MissingDataWarning")
@pytest.mark.parametrize(
    "spans",
    [
        [(0, 302), (302, 603), (603, 900)],
        [(0, 302), (304, 900)],
        [(0, 301), (451, 900)],
    ],
    ids=["mask phases", "short gap", "long gap"],
)
def test_each_file_keeps_the_phase_of_its_mask(tmp_path, scene, spans):
    pfb, x = scene
    paths, frames = pieces(tmp_path, x, pfb, spans), x.reshape(-1, NFFT, 2)
    mask = np.zeros(frames.shape[:2], bool)
    for lo, hi in spans:
        under = mask[lo : hi + pfb.ntap - 1]
        under |= np.resize(MASK, under.shape)
    joined = opened(paths)
    saved = joined.signal.problem.recording.saved.samples(0, len(frames))
    assert_array_equal(saved[:2], np.nonzero(mask))
    assert_allclose(saved.values, frames[mask], atol=1e-4)

    # One unsplit array of the same spectra, with the true samples in the same places.
    spectra, prior = ipfb.open_spectra(paths).read(), Prior(mask, frames[mask])
    unsplit = ipfb.invert(spectra, pfb, phi=joined.phi, prior=prior)
    assert_allclose(samples := joined.read(), unsplit, atol=2e-3)
    truth = x[(pfb.ntap - 1) * NFFT // 2 :][: len(samples)]
    late = slice(650 * NFFT, 880 * NFFT)
    plain = opened(paths, method="wiener").read()
    assert np.var((samples - truth)[late]) < 0.8 * np.var((plain - truth)[late])


def test_a_damaged_copy_of_a_saved_sample_gives_way(tmp_path, scene):
    pfb, x = scene
    paths = pieces(tmp_path, x, pfb, [(0, 200), (200, 400)])
    paths[0].write_bytes(paths[0].read_bytes()[:-9] + bytes(9))
    saved = opened(paths).signal.problem.recording.saved.samples(200, 201)
    assert_allclose(saved.values, x[200 * NFFT :][:NFFT][MASK[0]], atol=1e-4)


@pytest.mark.parametrize("other", [None, np.roll(MASK, 1, axis=1)])
def test_different_masks_are_refused(tmp_path, scene, other):
    pfb, x = scene
    paths = pieces(tmp_path, x, pfb, [(0, 200)])
    paths += pieces(tmp_path, x, pfb, [(200, 400)], other)
    with pytest.raises(ValueError, match="in which samples it saves"):
        opened(paths)
