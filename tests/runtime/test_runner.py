"""No fault passes for success, nothing stale is served, and threads stay out of the way."""

import copy
import os
import pickle
import threading
import time

import astropy.units as u
import builders
import numpy as np
import pytest
from builders import opened, recorded, save
from numpy.testing import assert_array_equal
from reference import forward, noise
from scenes import observed

import baseband_ipfb as ipfb
from baseband_ipfb import PFB, ForwardPFB, InversePFB, Rechannelize, write
from baseband_ipfb.formats.npy import NpyEncoder
from baseband_ipfb.jobs import records
from baseband_ipfb.signals.timestream import Timestream
from baseband_ipfb.solvers.wiener import Wiener

pytestmark = pytest.mark.usefixtures("small_blocks")


def raising(fault):
    def function(*arguments):
        raise fault

    return function


@pytest.mark.parametrize("fault", [StopIteration, EOFError])
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("ninput", [2, 20])
def test_no_fault_passes_for_the_end(
    rng, tmp_path, monkeypatch, fault, workers, ninput
):
    spectra = forward(noise(rng, (16 * 300, ninput)), PFB(16).window)
    fh = InversePFB(spectra, PFB(16), phi=0.3, workers=workers)
    with monkeypatch.context() as patch:
        patch.setattr(Wiener, "solve", raising(fault))
        for job in (fh.read, lambda: write(fh, tmp_path / "a.npy")):
            with pytest.raises(RuntimeError):
                job()
    assert (fh.tell(), list(tmp_path.iterdir())) == (0, [])
    assert_array_equal(fh.read(), ipfb.invert(spectra, PFB(16), phi=0.3))


@pytest.mark.parametrize("how", ["stopped", "short", "skipped"])
def test_a_file_that_lacks_records_gets_no_name(tmp_path, monkeypatch, how):
    encode, pieces = NpyEncoder.encode, records._pieces

    def short(*arguments):
        samples, tally = encode(*arguments)
        return samples[1:], tally

    if how == "skipped":
        monkeypatch.setattr(records, "_pieces", lambda *both: list(pieces(*both))[:-1])
    else:
        monkeypatch.setattr(
            NpyEncoder, "encode", short if how == "short" else raising(StopIteration)
        )
    with pytest.raises(RuntimeError):
        write(observed(workers=1), tmp_path / "a.npy")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("read", [lambda count: np.zeros((1, 2)), raising(EOFError)])
def test_a_stream_that_ends_early_is_named(rng, read):
    ih = builders.stream(noise(rng, (999, 2)), 1 * u.MHz)
    ih.read = read
    with pytest.raises(ValueError, match="should have 999 samples, but cannot give"):
        ForwardPFB(ih, PFB(16)).read()


def test_setting_an_attribute_changes_what_was_computed_already():
    def streams(flatten, **options):
        fh = observed(lost=slice(100, 200), verify=False, **options)
        fine = [Rechannelize(fh, 2, dm=dm, flatten=flatten) for dm in (0, 1e-3)]
        return fh, *fine, ForwardPFB(fh, PFB(32)), fh.ih

    used, fresh = streams(False), streams(True, fill_value=7)
    for stream in used:
        stream.read(stream.shape[0] // 15), stream.read(9), stream.seek(0)
    used[0].fill_value = used[-1].fill_value = 7
    used[1].flatten = used[2].flatten = True
    used[0].workers = 3
    for stream, other in zip(used, fresh, strict=True):
        count = stream.shape[0] // 10
        assert_array_equal(stream.read(count), np.nan_to_num(other.read(count), nan=7))
    used[0].verify = True
    used[1].seek(0)
    with pytest.raises(ValueError, match="data are missing"):
        used[1].read()


def test_tables_are_not_changed_from_outside(rng):
    spectra, gain = forward(noise(rng, 16 * 99), PFB(16).window), np.full(9, 2.0)
    fh = InversePFB(spectra, PFB(16), phi=0.3, gain=gain)
    gain[:] = 1
    assert_array_equal(fh.read(), ipfb.invert(spectra, PFB(16), phi=0.3, gain=2))


def test_dask_reads_a_file_anew_once_it_is_replaced(rng, tmp_path):
    for _ in range(2):
        path = save(tmp_path / "a.vdif", builders.vdif(recorded(rng, 40, 1)))
        lazy = ipfb.to_dask(opened(path, "chime")).compute()
        assert_array_equal(lazy, opened(path, "chime").read())


def test_a_signal_cannot_be_changed():
    with pytest.raises(AttributeError, match="never changes"):
        observed().signal.fill_value = 1


STREAMS = {
    "inverse": lambda fh: fh,
    "spectra": lambda fh: fh.ih,
    "forward": lambda fh: ForwardPFB(fh, PFB(32)),
    "fine": lambda fh: Rechannelize(fh, 4, flatten=True),
    "dedispersed": lambda fh: Rechannelize(fh, nchan=24, dm=0.01, flatten=True),
}


@pytest.mark.parametrize("kind", STREAMS)
@pytest.mark.parametrize("options", [{}, {"spectrum": "auto"}, {"spectrum": [1] * 32}])
def test_a_stream_pickles_in_any_state(tmp_path, kind, options):
    stream = STREAMS[kind](observed(workers=2, **options))
    whole, size = copy.deepcopy(stream).read(), len(pickle.dumps(stream))
    for step in (
        lambda: (stream.read(2), stream.read(2)),  # Threads are now reading ahead.
        lambda: (stream.info, stream.excess_error(3)),
        lambda: write(stream, tmp_path / "a.npy"),
    ):
        step()
        blob = pickle.dumps(stream)
        assert len(blob) < size + 2000
        assert_array_equal(pickle.loads(blob).read(), whole[4:])
    stream.close()
    assert pickle.loads(pickle.dumps(stream)).closed


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize("fails", [False, True])
def test_a_users_stream_is_left_alone_once_a_read_returns(
    rng, monkeypatch, inverse, fails
):
    monkeypatch.setattr("baseband_ipfb.signals.signal.BLOCK_BYTES", 1 << 12)
    x = noise(rng, (32 * 3000, 2))
    ih = builders.stream(forward(x, PFB(32).window) if inverse else x, 1 * u.MHz)
    read, reads = ih.read, []

    def slowly(count):
        time.sleep(0.002)
        reads.append(count)
        return read(count)

    class Full:
        """An output that is no array, so that blocks are computed ahead for it."""

        def __setitem__(self, rows, values):
            raise OSError("full")

    ih.read = slowly
    ours = InversePFB(ih, PFB(32), phi=0.3) if inverse else ForwardPFB(ih, PFB(32))
    ours.workers, Full.shape = 2, ours.shape
    if fails:
        with pytest.raises(OSError, match="full"):
            ours.read(out=Full())
    else:
        ours.read(10), ours.read(10)
    done = len(reads)
    time.sleep(0.1)
    assert (len(reads), ih.tell()) == (done, 0)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_inherits_no_lock_that_our_threads_hold(monkeypatch):
    """The lock stands for Numba's, or for that on a module which is being imported."""
    expected = observed().read()
    lock, held, compute = threading.Lock(), threading.Event(), Timestream.compute

    def locking(*arguments):
        with lock:
            if threading.current_thread() is not threading.main_thread():
                held.set()
                time.sleep(0.05)
            compute(*arguments)

    monkeypatch.setattr(Timestream, "compute", locking)
    fh = observed(workers=2)
    fh.read(1), fh.read(1)
    assert held.wait(60)
    if not (child := os.fork()):
        try:
            right = not lock.locked() and np.array_equal(
                fh.read(9999), expected[2:10001]
            )
            os._exit(0 if right else 1)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
    monkeypatch.undo()
    assert_array_equal(fh.read(), expected[2:])
