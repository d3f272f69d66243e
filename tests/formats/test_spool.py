"""Temporary copies of compressed and dedispersed files."""

import gc
import multiprocessing
import pickle
import sys
import tempfile

import numpy as np
import pytest
import zstandard
from builders import save
from numpy.testing import assert_allclose, assert_array_equal
from recorders import chime_frb as recorder
from recorders import lofar_station, noise

import baseband_ipfb as ipfb
from baseband_ipfb.formats import chime_frb, lofar
from baseband_ipfb.formats.reading import spool
from baseband_ipfb.formats.reading.files import read_at

COUNTS = noise((512, 2, 8), 2.5, 7)
BYTES = np.random.default_rng(0).integers(0, 256, 1050, "u1")


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture
def compressed(tmp_path, monkeypatch):
    monkeypatch.setattr(lofar, "PIECE", 1000)
    content = b"".join(lofar_station.packets(COUNTS, 1656466200))
    return save(tmp_path / "udp.zst", [zstandard.compress(content)])


def from_the_start(path, wanted):
    content = path.read_bytes()
    for lo in range(0, len(content), 100):
        yield lo // 100, content[lo : lo + 100]


def test_another_process_reads_the_same_nameless_copy(compressed, temporary):
    if sys.platform != "linux":
        pytest.skip("Only Linux lets a process open another's file.")
    fh = ipfb.open_spectra(compressed)
    compressed.unlink()  # So no second copy can be made.
    spool._STORES.clear()  # As in a process that has not seen it.
    assert_array_equal(pickle.loads(pickle.dumps(fh)).read(), COUNTS)
    assert not list(temporary.iterdir())


def test_a_process_that_cannot_reach_the_copy_makes_its_own(compressed):
    sent = pickle.dumps(ipfb.open_spectra(compressed))
    gc.collect()
    assert not spool._STORES
    with tempfile.TemporaryFile() as stranger:  # It may well get the same descriptor.
        assert_array_equal(pickle.loads(sent).read(), COUNTS)
        assert not stranger.read()


def test_it_keeps_what_it_reads_until_it_has_gone_back_often(tmp_path):
    name = save(tmp_path / "a", [BYTES.tobytes()])
    far = pickle.loads(
        pickle.dumps(spool.Spool(spool.Store(), name, from_the_start, 100))
    )
    far.store = spool.Store()
    assert_array_equal(read_at(far, 950, np.empty(100, "u1")), BYTES[950:])
    assert [far._has(k) for k in range(11)] == [False] * 7 + [True] * 4
    for at in range(900, -1, -100):
        assert_array_equal(read_at(far, at, np.empty(100, "u1")), BYTES[at:][:100])
    far = pickle.loads(pickle.dumps(far))
    far.store = spool.Store()
    name.write_bytes(BYTES[:530].tobytes())
    with pytest.raises(ValueError, match="since it was opened"):
        read_at(far, 520, np.empty(40, "u1"))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_channels_are_converted_once_when_read_and_a_fork_shares_them(
    tmp_path, temporary, monkeypatch
):
    done, convert = [], chime_frb._redisperse
    monkeypatch.setattr(
        chime_frb, "_redisperse", lambda path, k: done.append(k) or convert(path, k)
    )
    name = recorder.beamformed(tmp_path / "a.h5", COUNTS, range(300, 308), dm=10.0)
    held = [ipfb.open_spectra(name, "chime").signal.recording]

    def fetch(*columns):
        return held[0].read(100, 110, np.arange(2), np.array(columns))

    def child():
        fetch(5, 6)
        held.clear()
        gc.collect()

    fetch(2)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert process.exitcode == 0
    assert_allclose(fetch(2, 3, 5, 6), COUNTS[100:110, :, [2, 3, 5, 6]], atol=1e-4)
    assert done == [2, 3]
    assert not list(temporary.iterdir())
