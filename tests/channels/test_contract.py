"""What holds for new channels whichever engine makes them, and for visibilities."""

import pickle
from functools import cache

import astropy.units as u
import numpy as np
import pytest
from baseband_tasks.dispersion import Dedisperse
from baseband_tasks.functions import Square
from baseband_tasks.integration import Fold
from builders import START
from numpy.testing import assert_allclose, assert_array_equal
from plain_skies import bank, carrier, opened, places, quantized, spectrum
from reference import mismatch, noise
from scenes import lost_by_channel

import baseband_ipfb as ipfb
from baseband_ipfb import PFB, Correlate, ForwardPFB, Rechannelize
from baseband_ipfb.channels import rechannelized
from baseband_ipfb.channels.engines import sub_bands
from baseband_ipfb.channels.engines.banks import SubBandBank, TimestreamBank
from baseband_ipfb.channels.engines.convolution import TimestreamConvolution
from baseband_ipfb.channels.engines.sub_band_convolution import SubBandConvolution
from baseband_ipfb.products import visibilities
from baseband_ipfb.signals import timestream

pytestmark = pytest.mark.filterwarnings("ignore::baseband_ipfb.MissingDataWarning")

COUNT = 12000
#: The recorded spectra that are lost in both inputs.
GAP = slice(6000, 8500)
SWEEP = {"dm": 0.3, "reference_frequency": 516 * u.MHz}
#: The options of the inverse and of the new channels, and the engine that they call for.
JOBS = {
    "factor 4": ({}, {"factor": 4}, TimestreamBank),
    "factor 256": ({}, {"factor": 256}, SubBandBank),
    "factor 100": ({}, {"factor": 100}, SubBandConvolution),
    "dm": ({}, {"nchan": 12, "dm": 1}, SubBandConvolution),
    "sweep": ({}, {"factor": 2, **SWEEP}, SubBandConvolution),
    "fixed, dm": ({"phi": 0.1}, {"nchan": 12, "dm": 1}, TimestreamConvolution),
    "one station": ({}, {"factor": 4, "average": 10}, TimestreamBank),
    "two stations": ({}, {"factor": 8, "average": 5}, SubBandConvolution),
}


@cache
def recording(dead=(), nchan=16):
    rng = np.random.default_rng(0)
    each = [quantized(bank(noise(rng, 32 * (COUNT + 3)), 32)[:, :nchan]) for _ in "XY"]
    spectra = np.stack(each, axis=1)
    spectra[GAP] = spectra[..., list(dead)] = np.nan
    return spectra


def station(dead=(), nchan=16, **options):
    return opened(recording(dead, nchan), 32, start_time=START, **options)


def made(job, **opening):
    """Return a job's stream, and the stream beneath it."""
    inverse, options, _ = JOBS[job]
    fh = station(**inverse, **opening)
    if "average" not in options:
        return Rechannelize(fh, **options), fh
    others = [station()] if job == "two stations" else []
    return Correlate([fh, *others], **options), fh


def in_gap(stream):
    """Return the sample in the middle of the gap."""
    return stream.seek(START + (GAP.start + GAP.stop) / 2 * u.us)


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(timestream, "BLOCK_BYTES", 1 << 18)
    monkeypatch.setattr(sub_bands, "WORTHWHILE", 1)
    monkeypatch.setattr(visibilities, "STATION_BLOCKS", 1)


@pytest.fixture(params=JOBS)
def job(request):
    return request.param


@pytest.fixture
def computed(job, monkeypatch):
    """A list of the blocks that the job's engine computes."""
    engine, found = JOBS[job][2], []
    compute = engine.compute

    def counted(self, resources, start, out):
        found.append((id(self), start))
        return compute(self, resources, start, out)

    monkeypatch.setattr(engine, "compute", counted)
    return found


def test_samples_depend_on_no_order_thread_or_pickling(job):
    whole = made(job, workers=1)[0].read()
    stream = made(job, workers=3)[0]
    assert stream.signal.block < len(whole) / 2
    for start in range(0, len(whole) - 3, len(whole) // 5)[::-1]:
        stream.seek(start)
        for each in (pickle.loads(pickle.dumps(stream)), stream):
            assert_array_equal(each.read(3), whole[start : start + 3])


@pytest.mark.parametrize("workers", [1, 2])
def test_small_reads_compute_each_block_once(job, computed, workers):
    stream = made(job, workers=workers)[0]
    step = max(stream.shape[0] // 150, 1)
    for _ in range(stream.shape[0] // step):
        stream.read(step)
    assert len(computed) > 2
    # Two threads' means may share a station's block, which one of them has let go.
    spare = len(set(computed)) * (workers > 1 and isinstance(stream, Correlate))
    assert len(computed) <= len(set(computed)) + spare


@pytest.mark.parametrize("job", ["factor 256", "dm"])
def test_baseband_tasks_reads_whole_frames_and_each_block_once(job, computed):
    stream = made(job, workers=1)[0]
    power = Square(stream)
    folded = Fold(power, 4, lambda t: ((t - START) * u.kHz).decompose() * u.cycle)
    assert power.shape == stream.shape
    assert stream.shape[0] / stream.samples_per_frame <= 1024
    assert np.isfinite(folded.read()).all()
    assert len(computed) == len(set(computed))


def test_a_length_without_divisors_is_said_to_cost_a_sample():
    stream = Rechannelize(opened(recording()[:4002], 32, start_time=START), 1, ntap=2)
    with pytest.warns(UserWarning, match="divides its 4001 samples.*the last 1"):
        assert Square(stream).shape[0] == 4000
    assert Dedisperse(stream, 0.01).read(1).shape == (1, 2, 16)
    stream.samples_per_frame = 1
    assert Square(stream).shape[0] == 4001


@pytest.mark.parametrize("fill_value", [np.nan, 7])
def test_a_fill_value_is_in_the_gap_and_changes_nothing_else(job, fill_value):
    plain = made(job)[0].read()
    stream = made(job, fill_value=fill_value)[0]
    found = stream.read()
    filled = np.isnan(found) | (found == fill_value)
    lost = np.broadcast_to(lost_by_channel(stream), plain.shape)
    assert_array_equal(stream.fill_value, fill_value)
    assert_array_equal(found, np.where(filled, fill_value, plain))
    assert filled[in_gap(stream)].all()
    assert lost[filled].min() > 0.9999
    assert lost[~filled].max() < 1


@pytest.mark.parametrize("beneath", [False, True])
def test_attributes_act_as_they_do_at_opening(job, beneath):
    expected = made(job, fill_value=7)[0].read()
    stream, fh = made(job, workers=1)
    stream.read()
    changed = fh if beneath else stream
    changed.fill_value = 7
    changed.workers = 3
    stream.seek(0)
    assert_array_equal(stream.read(), expected)
    assert (stream.fill_value, stream.runner.budget.workers) == (7, 3)
    assert fh.fill_value == 7 * beneath
    changed.verify = True
    stream.seek(0)
    stream.read(2)
    in_gap(stream)
    with pytest.raises(ValueError, match="data are missing at"):
        stream.read(1)


@pytest.mark.parametrize("job", [job for job in JOBS if "station" not in job])
def test_flatten_can_be_set_on_an_open_stream(job):
    stream, fh = made(job, fill_value=7)
    stream.read()
    stream.flatten = True
    stream.seek(0)
    expected = Rechannelize(fh, flatten=True, **JOBS[job][1])
    assert_array_equal(stream.read(), expected.read())
    assert_allclose(stream.response + stream.noise, 1, rtol=1e-5)


def test_an_option_that_cannot_change_says_so():
    stream = made("dm")[0]
    with pytest.warns(UserWarning, match="dm cannot change.*stays 1.0"):
        stream.dm = 2
    assert stream.dm == 1


@pytest.mark.parametrize("dead", [(), (10,)])
def test_a_gap_takes_every_channel_and_is_warned_of_once(job, dead):
    stream = made(job, dead=dead)[0]
    assert (lost_by_channel(stream)[in_gap(stream)] > 0.99999).all()
    with pytest.warns(ipfb.MissingDataWarning) as said:
        stream.read(1), stream.read(1)
    assert len(said) == 1


@pytest.mark.parametrize("dead", [(), (10,)])
def test_all_engines_give_the_same_channels(monkeypatch, dead):
    engines = [
        TimestreamBank,
        TimestreamConvolution,
        lambda plan, _: SubBandBank(plan),
        lambda plan, _: SubBandConvolution(plan),
    ]
    streams = []
    for engine in engines:
        monkeypatch.setattr(rechannelized, "engine_for", engine)
        streams.append(Rechannelize(station(dead, 17, fill_value=np.nan), 256))
    first, *others = streams
    samples = first.read()
    for stream in others:
        assert stream.start_time == first.start_time
        assert_array_equal(stream.frequency, first.frequency)
        assert_array_equal(stream.response, first.response)
        assert_array_equal(lost_by_channel(stream), lost_by_channel(first))
        found = stream.read()
        assert_array_equal(np.isnan(found), np.isnan(samples))
        # Each errs by 2%. Their difference must add little to that.
        assert mismatch(np.nan_to_num(found), np.nan_to_num(samples)) < 0.002


def test_a_fill_value_brings_no_ghosts(rng):
    x = carrier(rng.standard_normal(128 * 16384, np.float32), 128, 31.497, 0.45)
    stream = opened(quantized(bank(x, 128)), 128, fill_value=np.nan)
    fine = Rechannelize(stream, 1024, flatten=True)
    # Noise alone reaches this with a chance of 1e-9 in each channel.
    limit = 1 + 6 / fine.shape[0] ** 0.5 + 12 / fine.shape[0]
    assert spectrum(fine)[abs(places(fine) - 31.5) > 0.1].max() < limit


@pytest.mark.parametrize("fill_value", [0, np.nan, 7])
def test_a_forward_bank_reads_as_its_fill_value(fill_value):
    spectra = ForwardPFB(station(fill_value=fill_value), PFB(16))
    in_gap(spectra)
    assert_allclose(spectra.read(1), fill_value, atol=1e-3)
    spectra.fill_value = 3
    assert_array_equal(spectra.read(1), 3)
