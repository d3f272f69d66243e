"""Reading many pieces of a file."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from baseband_ipfb.formats.reading import files
from baseband_ipfb.recording.recording import FormatError

SIZE = 1 << 22


@pytest.fixture
def stored(rng, tmp_path):
    values = rng.integers(256, size=SIZE, dtype="u1")
    values.tofile(tmp_path / "a")
    return tmp_path / "a", values


@pytest.mark.parametrize("step", [0, 8, 64, 5000, -5000, 40000, None])
def test_pieces_at_any_distance_and_in_any_order(rng, stored, step):
    path, values = stored
    offsets = rng.integers(SIZE - 64, size=100)
    if step is not None:
        offsets = np.arange(100) * step % (SIZE - 64)
    out = np.zeros((100, 7, 4), "u4")
    files.read_at(path, offsets, out[:, 1:5])
    expected = [values[at : at + 64].view("u4").reshape(4, 4) for at in offsets]
    assert_array_equal(out[:, 1:5], expected)
    assert not out[:, [0, 5, 6]].any()


def test_close_pieces_are_read_in_large_ones():
    runs = files._read_together(np.arange(1024) * 4096, files.LONGEST_STEP)
    assert len(list(runs)) == 4


def test_a_piece_beyond_the_end(stored):
    with pytest.raises(FormatError, match="become shorter"):
        files.read_at(stored[0], SIZE - np.array([20, 5]), np.empty((2, 8), "u1"))
