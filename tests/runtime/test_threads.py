"""How the work is shared out, and how often a file is read."""

import multiprocessing
import threading
import time

import astropy.units as u
import builders
import decoders
import numpy as np
import pytest
from builders import counts, opened, save
from numpy.testing import assert_array_equal

from baseband_ipfb import PFB, InversePFB, write
from baseband_ipfb.formats.reading.packets import Packets
from baseband_ipfb.signals.timestream import Timestream


@pytest.fixture(scope="module")
def aro(tmp_path_factory):
    frames = builders.vdif(builders.recorded(np.random.default_rng(0), 1500, 2))
    return save(tmp_path_factory.mktemp("threads") / "aro.vdif", frames)


def test_many_bands_read_the_file_no_more_than_one(aro, tmp_path, monkeypatch):
    read, sizes = Packets.read, []

    def counting(self, lo, hi):
        sizes.append(len(packets := read(self, lo, hi)))
        return packets

    monkeypatch.setattr(Packets, "read", counting)
    totals = []
    for count in (1, 8):
        sizes.clear()
        bands = [(low, low + 16) * u.MHz for low in 536 + 16 * np.arange(count)]
        write(opened(aro, "chime"), tmp_path / f"{count}.vdif", bands=bands)
        totals.append(sum(sizes))
    assert totals[1] < 1.2 * totals[0]


@pytest.mark.filterwarnings("ignore:.*were clipped")
@pytest.mark.parametrize("sideband", [1, -1])
def test_the_whole_band_is_the_timestream_but_for_signs(aro, tmp_path, sideband):
    fh = opened(aro, "chime")
    written = write(fh, tmp_path / "a.vdif", bps=8, sideband=sideband)
    found = decoders.vdif(tmp_path / "a.vdif").data[:100_000].reshape(-1, 2)
    first = fh.seek(written.start_time)
    # The recording begins on a whole second, and is a lower sideband from 800 MHz.
    mixer = np.cos(np.pi * (first + np.arange(len(found)))) if sideband > 0 else 1
    # Eight bits are 35.5 counts to the unit, and their rounding costs 3e-5.
    levels = (fh.read(len(found)).T * mixer * 35.5 * written.scale[:, None]).clip(
        -128, 128
    )
    for column, expected in zip(found.T, levels, strict=True):
        assert np.corrcoef(column, expected)[0, 1] > 0.9999


def test_small_reads_are_computed_ahead_by_threads_that_last(
    aro, small_blocks, monkeypatch
):
    compute, done = Timestream.compute, {}

    def noting(self, run, start, out, scratch):
        compute(self, run, start, out, scratch)
        done[start // self.block] = threading.current_thread()

    monkeypatch.setattr(Timestream, "compute", noting)
    with opened(aro, "chime", workers=2) as fh:
        pieces = [fh.read(1000), fh.read(1000)]
        for _ in range(6000):
            if {1, 2} <= done.keys():
                break
            time.sleep(0.01)
        assert {1, 2} <= done.keys()
        pieces += [fh.read(50_000) for _ in range(50)]
    helpers = set(done.values()) - {threading.current_thread()}
    assert 1 <= len(helpers) <= 2
    assert not any(thread.is_alive() for thread in helpers)
    expected = opened(aro, "chime", workers=1).read(2_502_000)
    assert_array_equal(np.vstack(pieces), expected)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_does_not_wait_for_its_parents_threads(aro, small_blocks):
    fh = opened(aro, "chime", workers=2)
    fh.read(1000), fh.read(1000)
    child = multiprocessing.get_context("fork").Process(target=fh.read, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.parametrize("ninput", [2, 32, 256, 2048])
@pytest.mark.parametrize("memory", [1 * u.GiB, 4 * u.GB])
def test_blocks_stay_within_the_memory_given(rng, ninput, memory):
    spectra = np.broadcast_to(
        counts(rng, (32, 1, 1024)).astype("c8"), (32, ninput, 1024)
    )
    fh = InversePFB(spectra, "chime", phi=0.1, workers=32, memory=memory)
    blocks, threads, kept = fh.runner.allowance(signal := fh.signal)
    assert 1 <= blocks <= kept
    assert blocks * threads <= 32
    assert blocks * threads > 1 or ninput >= 256  # Whose floats alone fill a gigabyte.
    assert kept * signal.block * signal.description.sample_bytes < memory.to_value(
        u.byte
    )


@pytest.mark.parametrize("memory", [3 * u.s, 1e300 * u.GB, np.nan * u.GB])
def test_memory_must_be_a_size(memory):
    with pytest.raises((TypeError, ValueError), match="memory is"):
        InversePFB(np.ones((9, 5), "c8"), PFB(8), phi=0.1, memory=memory)
