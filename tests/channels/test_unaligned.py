"""Numbers of channels that share no factor with the number recorded."""

import astropy.units as u
import numpy as np
import pytest
from builders import START
from reference import forward, mismatch, noise
from skies import RATE, blank_sky

import baseband_ipfb as ipfb
from baseband_ipfb import PFB, Rechannelize
from baseband_ipfb.channels.engines import convolution
from baseband_ipfb.channels.new_channels import NEGLECTED_POWER

BAND = (578, 590) * u.MHz  # 25 channels.


def drifting(time):
    return 1.3 * u.us + 2e-7 * (time - START).to(u.s)


CORRECTIONS = {
    "none": {},
    "dm": {"dm": 20},
    "sweep": {"dm": 2, "reference_frequency": 590 * u.MHz},
    "rm": {"rm": 3e4},
    "grid": {"grid": START + 7.7 * u.us, "delay": [0.3, -41] * u.us},
    "all": {"dm": 2, "reference_frequency": 580 * u.MHz, "delay": drifting},
}


@pytest.mark.parametrize("nchan", [1009, 8192])
def test_channels_are_those_of_a_plain_filter_bank(rng, monkeypatch, nchan):
    if nchan == 1009:  # These have many spectra, but a short period.
        monkeypatch.setattr(convolution.Convolution, "aligned", False)
    stream = blank_sky(rng, 3000, band=BAND)
    fine = Rechannelize(stream, nchan=nchan)
    assert not fine.signal.engine.aligned
    x, found = stream.read(), fine.read()
    rate, width = (each.sample_rate.to_value(u.Hz) for each in (stream, fine))
    some = slice(5, -5, nchan // 9)
    offset = (fine.frequency - stream.frequency).to_value(u.Hz)[some]
    expected = []
    for t in range(len(found)):
        n = np.arange(np.ceil(t * rate / width), (t + 4) * rate / width).astype(int)
        place = n * width / rate - t - 2
        window = np.sinc(place) * (0.54 + 0.46 * np.cos(np.pi * place / 2))
        mixer = np.exp(-2j * np.pi * n[:, None] * offset / rate)
        expected.append(RATE / rate * (x[n].T * window) @ mixer)
    assert mismatch(found[..., some], np.array(expected)) < 1e-4


@pytest.mark.parametrize(
    ("inverse", "job"), [*(({}, job) for job in CORRECTIONS), ({"phi": 0.1}, "all")]
)
def test_corrections_are_those_of_aligned_transforms(rng, monkeypatch, inverse, job):
    pfb = PFB(64, frequency=576 * u.MHz)
    spectra = forward(noise(rng, (64 * 4003, 2)), pfb.window)
    spectra = (spectra * 2.5 / spectra.real.std()).round()
    how = {"sample_rate": 0.5 * u.MHz, "start_time": START, "polarization": ["X", "Y"]}
    stream = ipfb.InversePFB(spectra, pfb, band=BAND, **how, **inverse)
    aligned = Rechannelize(stream, nchan=211, **CORRECTIONS[job])
    assert aligned.signal.engine.aligned
    expected = aligned.read()
    monkeypatch.setattr(convolution.Convolution, "aligned", False)
    found = Rechannelize(stream, nchan=211, **CORRECTIONS[job]).read()
    assert mismatch(found, expected) < NEGLECTED_POWER
