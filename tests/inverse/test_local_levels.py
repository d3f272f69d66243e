"""The default inverse at any time and frequency depends only on the data around there."""

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from baseband import vdif
from numpy.testing import assert_allclose, assert_array_equal
from reference import mismatch, noise, rounded, stamped
from scipy import fft

import baseband_ipfb as ipfb
from baseband_ipfb.inverse.run_ends import end_weights, phase_bend
from baseband_ipfb.signals import timestream

pytestmark = pytest.mark.filterwarnings("ignore:.*clipped the recording")

N = 128
BANK = ipfb.PFB(N, frequency=100 * u.MHz)
#: Factors that take new channels from the timestream, by convolution, and by a bank.
ROUTES = pytest.mark.parametrize("factor", [16, 80, 256])


def sky(rng, count):
    """Return frames of white noise, for this many spectra."""
    return noise(rng, (count + 3, N))


def coloured(frames, amplitude):
    """Multiply a sky's spectrum by a function of frequency, in channels."""
    f = fft.rfftfreq(frames.size, 1 / N)
    return fft.irfft(fft.rfft(frames.ravel()) * amplitude(f)).reshape(frames.shape)


def recorded(frames, rms=2.5, limit=7):
    """Return the spectra, with this rms in counts for noise of unit power."""
    sums = sum(frames[r : len(frames) - 3 + r] * BANK.window[r] for r in range(4))
    return rounded(fft.rfft(sums), np.sqrt((BANK.window**2).sum() / 2) / rms, limit)


def opened(spectra, **options):
    options = {"sample_rate": 1 * u.MHz, "verify": False, "workers": 1} | options
    return ipfb.InversePFB(spectra, BANK, **options)


def channels(spectra, factor, **options):
    return ipfb.Rechannelize(opened(spectra, **options), factor).read()


def folded_power(fine, factor):
    """Return the mean power at each place in a recorded channel."""
    return (abs(fine[:, : 64 * factor]) ** 2).reshape(-1, factor).mean(0)


@ROUTES
@pytest.mark.parametrize(
    ("rms", "limit", "before"), [(1, 7, 4), (2.5, 7, 0.25), (5, 127, 4)]
)
def test_a_step_of_level_leaves_no_trace(rng, factor, rms, limit, before):
    frames = sky(rng, 7680)
    frames[:3700] *= before
    spectra = recorded(frames, rms, limit)
    whole = channels(spectra, factor)[(3840 + 768) // factor :]
    alone = channels(spectra[3840:], factor)[-len(whole) :]
    assert_allclose(*(folded_power(x, factor) for x in (whole, alone)), rtol=0.01)


@ROUTES
def test_a_transmitter_that_went_off_leaves_no_trace(rng, factor):
    frames = sky(rng, 7680)
    frames[:3700] = coloured(frames, lambda f: 1 + 9 * (abs(f - 30) < 8))[:3700]
    spectra = recorded(frames)
    whole = channels(spectra, factor)[(3840 + 768) // factor :]
    alone = channels(spectra[3840:], factor)[-len(whole) :]
    for axis in 1, 2:  # In each recorded channel, and at each place in those it had.
        own = (
            x[:, 22 * factor : 38 * factor].reshape(-1, 16, factor)
            for x in (whole, alone)
        )
        assert_allclose(*((abs(x) ** 2).mean((0, axis)) for x in own), rtol=0.01)


@pytest.mark.parametrize("factor", [None, 80])
@pytest.mark.parametrize("amplitude", [10, 0.03], ids=["burst", "dropout"])
@pytest.mark.parametrize("middle", [1024, 1150, 1536])
def test_a_short_change_alters_no_gain(rng, monkeypatch, middle, amplitude, factor):
    monkeypatch.setattr(timestream, "BLOCK_BYTES", 1024 * 8 * N)
    frames = sky(rng, 3072)
    plain = recorded(frames)
    frames[middle - 50 : middle + 50] *= amplitude
    found, expected = (
        channels(x, factor) if factor else opened(x).read().reshape(-1, N)
        for x in (recorded(frames), plain)
    )
    after = slice((middle + 160) // (factor or 1), (middle + 640) // (factor or 1))
    found, expected = found[after], expected[after]
    # Leaving 128 spectra out of a level moves it by 0.2%, and the gain by far less.
    gain = np.vdot(expected, found).real / np.vdot(expected, expected).real
    assert gain == pytest.approx(1, abs=5e-4)
    assert mismatch(found, expected) < 0.02 / 50  # Beside the inverse's own error.


def test_the_blocks_print_no_period_after_a_step(rng, small_blocks):
    frames = sky(rng, 16384)
    frames[:5000] *= 4
    spectra = recorded(frames, 0.7)
    stream = opened(spectra)
    size = stream.signal.block // N
    found = stream.read().reshape(-1, N)[6144:-512]
    fixed = opened(spectra[6000:], method="wiener").read().reshape(-1, N)[144:-512]
    count = len(found) // size * size
    gain = (found * fixed)[:count].reshape(-1, size, N).sum((0, 2))
    gain /= (fixed**2)[:count].reshape(-1, size, N).sum((0, 2))
    # Noise alone would move the power at each place in a block by 2%.
    assert np.ptp(gain) < 1e-3


@pytest.mark.parametrize("where", [slice(1960, 2040), slice(100, None)])
def test_a_faint_stretch_is_not_taken_for_few_bits(rng, tmp_path, where):
    frames = sky(rng, 4000)
    frames[where] *= 0.01
    step = np.sqrt((BANK.window**2).sum() / 2) / 12
    values = fft.rfft(sum(frames[r : 4000 + r] * BANK.window[r] for r in range(4)))
    header = {"edv": 1, "nchan": 64, "bps": 8, "complex_data": True, "station": "AB"}
    timing = {"sample_rate": 1 * u.MHz, "time": Time("2024-03-01")}
    with vdif.open(
        tmp_path / "a.vdif", "ws", samples_per_frame=8, **header, **timing
    ) as out:
        out.write(values[:, :64] / step / 35.5)  # baseband multiplies by 35.5.
    with ipfb.InversePFB(tmp_path / "a.vdif", BANK, verify=False) as stream:
        assert len(stream.signal.strategy.levels.quantizer.levels) == 256
        found = stream.read(90 * N)[20 * N :]
    true = stamped(frames.ravel(), BANK.window)[20 * N : 90 * N]
    # As one-bit data it would have an error of 8%. A loud start of 100 spectra is a burst.
    if where.stop:
        assert 1 - np.corrcoef(found, true)[0, 1] ** 2 < 0.015


def test_a_quiet_middle_does_not_narrow_the_guessed_quantizer(rng):
    frames = sky(rng, 16384)
    frames[4000:12500] *= 0.05
    assert opened(recorded(frames, 20, 127)).signal.strategy.levels.best_phi < 0.01


def test_the_frame_ripple_is_removed_at_the_level_of_the_moment(rng, tmp_path):
    frames = sky(rng, 24000)
    frames[:18500] *= 4
    fine = ipfb.Rechannelize(opened(recorded(frames, 0.7)), nchan=3)
    ipfb.write(fine, tmp_path / "power.npy", products="I")

    def highest_harmonic(power):
        power = power.reshape(-1, 3).sum(1)[-64 * 1600 : -64 * 100]
        harmonics = fft.rfft(power.reshape(-1, 64).sum(0))[1:]
        return (abs(harmonics) ** 2).max() / power.var() / len(power)

    # Noise passes 12 once in 160,000 tries, and there are 32.
    assert highest_harmonic(np.load(tmp_path / "power.npy")) < 12
    assert highest_harmonic(abs(fine.read()) ** 2) > 100


@pytest.fixture
def sloping(rng):
    """A sky that falls by 12 dB across the band, and steps by 3 dB in time."""
    frames = coloured(sky(rng, 4096), lambda f: 4 ** (-f / 64))
    frames[2500:] *= 0.7
    return recorded(frames, 3.5)


@pytest.mark.parametrize("options", [{}, {"phi": 0.1}], ids=["default", "fixed"])
@pytest.mark.parametrize("factor", [1, 16, 256])
def test_a_band_is_that_part_of_the_whole(sloping, factor, options):
    whole = ipfb.Rechannelize(opened(sloping, **options), factor)
    band = opened(sloping, band=(129.7, 137.3) * u.MHz, **options)
    part = ipfb.Rechannelize(band, factor)
    assert band.ih.shape[-1] == 8 and part.shape[-1] == 8 * factor
    own = np.searchsorted(whole.frequency, part.frequency - 1 * u.Hz)
    inner = slice(256 // factor, -256 // factor)
    a, b = part.read()[inner], whole.read()[inner, own]
    assert_allclose(*((abs(x) ** 2).mean(0) for x in (a, b)), rtol=0.01)
    assert abs(np.angle((a * b.conj()).sum(0), deg=True)).max() < 1
    assert_allclose(part.response, whole.response[own], rtol=0.01)


def test_levels_do_not_depend_on_the_other_channels_in_a_file(sloping):
    whole = channels(sloping, 80)[4:-4, 44 * 80 : 48 * 80]
    part = channels(sloping[:, 28:64], 80, channels=range(28, 64))
    part = part[4:-4, 16 * 80 + 40 : 20 * 80 + 40]
    assert_allclose(*((abs(x) ** 2).mean(0) for x in (part, whole)), rtol=0.01)


@pytest.mark.parametrize(
    "limits", [[(130, 137)], [(100, 104)], [(110, 113), (120, 124)]]
)
def test_a_bands_timestream_is_cut_from_the_wholes(rng, small_blocks, limits):
    spectra = recorded(sky(rng, 2000))
    whole = fft.fft(opened(spectra, phi=0.1).read(), norm="forward")
    stream = opened(spectra, phi=0.1, band=list(limits * u.MHz))
    found = fft.fft(stream.read(), norm="forward")
    f = fft.fftfreq(len(found), 1 / stream.sample_rate.to_value(u.MHz))
    f += stream.frequency.to_value(u.MHz)
    beyond = np.min([np.maximum(low - f, f - high) for low, high in limits], 0)
    inside = (beyond < 0.5) & (f > 104 - 30 * (limits[0][0] > 100))
    inside |= (beyond < 0.5) & (abs(f - 103) < 0.4)
    expected = whole[np.rint((f[inside] - 100) * 2000).astype(int)]
    # A tenth of the quantizer's own noise.
    assert mismatch(found[inside], expected) < 1e-3
    assert np.mean(abs(found[beyond > 0.999]) ** 2) < 1e-3 * np.mean(abs(expected) ** 2)


def test_a_band_reports_only_its_own_losses(rng):
    spectra = recorded(sky(rng, 1000))
    spectra[200:210, 25] = spectra[600:610, 30:38] = np.nan
    stream = opened(spectra, band=(130, 137) * u.MHz, fill_value=np.nan)
    lost = np.isnan(stream.read().reshape(1000, -1)).all(1)
    assert_array_equal(np.flatnonzero(lost), np.arange(602, 608))
    stream.seek(0)
    assert not stream.excess_error().reshape(1000, -1)[150:250].any()


def test_the_bend_at_the_end_of_a_run_is_as_predicted(rng):
    frames = sky(rng, 16384)
    late = coloured(frames, lambda f: np.exp(-2j * np.pi * f / 4))
    fine = [
        ipfb.Rechannelize(
            opened(recorded(x, 2.8)[:, 20:60], channels=range(20, 60)), 16
        )
        for x in (frames, late)
    ]
    f = fine[0].frequency.to_value(u.MHz) - 100
    visibility = (fine[0].read() * fine[1].read().conj()).mean(0)
    bent = abs(np.angle(visibility * np.exp(-2j * np.pi * f / 4)))
    strategy = fine[0].ih.signal.strategy
    most = phase_bend(strategy, f - 40, 1 / 16)
    # A quarter of a spectrum's time is nearly the worst delay. Noise moves a phase by 0.5°.
    assert bent.max() > np.radians(10)
    assert (bent < 1.2 * most + np.radians(2.5)).all()
    assert (bent > 0.6 * most - np.radians(2.5)).all()
    weights = end_weights(strategy, f - 40, 1 / 16)
    assert weights[bent > np.radians(5)].max() < 0.1
    assert weights[abs(f - 40) < 10].min() > 0.95
    band = opened(recorded(frames[:500]), band=(120, 140) * u.MHz).signal.strategy
    assert (end_weights(band, np.linspace(-10, 10, 99), 1 / 16) == 1).all()
