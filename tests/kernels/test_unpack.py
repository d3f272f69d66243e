"""Decoding of packed samples, against indexing the table."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from baseband_ipfb.formats.reading.codes import code_table, unpacker
from baseband_ipfb.kernels.packed import Packed
from baseband_ipfb.kernels.scratch import Scratch

OFFSET = np.arange(16) - 8
LEVELS = {
    "offset binary": OFFSET,
    "two's complement": np.roll(OFFSET, 8),
    "from −7 to 8": np.roll(OFFSET + 1, 9),
    "scaled": OFFSET / 2.95,
    "mid-riser": OFFSET + 0.5,
    "clipped": OFFSET.clip(-7),
}


@pytest.mark.parametrize("levels", LEVELS)
@pytest.mark.parametrize("real_high", [False, True])
@pytest.mark.parametrize("conjugate", [False, True])
def test_every_four_bit_code(rng, levels, real_high, conjugate):
    table = code_table(LEVELS[levels], real_high)
    table = table.conj() if conjugate else table
    raw = rng.permutation(np.arange(300) % 256).astype(np.uint8)
    out = np.empty((1, 2, len(raw)), np.complex64)
    unpacker(raw, 0, np.array([[0, -1]]), 8 * np.arange(len(raw)), 4, table)(0, out)
    assert_array_equal(out[0, 0], table[raw])
    assert np.isnan(out[0, 1]).all()


@pytest.mark.parametrize("apart", [2, 3])
def test_gathering_channels_that_lie_apart(rng, apart):
    raw = rng.integers(256, size=(5, 70, apart), dtype=np.uint8)
    starts = 8 * (raw[0].size * np.arange(5)[:, None] + [0, 1])
    table = code_table(OFFSET, True)
    packed = Packed.of(raw, 0, starts, 8 * apart * np.arange(3, 70), 4, table)
    packed.gathered(Scratch())(0, out := np.empty((5, 2, 67), np.complex64))
    assert_array_equal(out, table[raw[:, 3:, :2]].swapaxes(1, 2))


@pytest.mark.parametrize(
    ("bps", "table"),
    [
        (2, code_table([-1, 0, 1, 2], True)),
        (4, code_table(OFFSET, False)),
        (8, np.arange(-128, 128).astype("c8")),
        *((bps, np.empty(0, "c8")) for bps in (8, 16, 32)),
    ],
)
def test_zeros_are_found_as_by_decoding(bps, table):
    """Each spectrum is zero but for one bit, which may be a float's sign, or for none."""
    size = 3 * bps  # Bytes in twelve channels.
    zero = {2: 0x55, 4: 0x88, 8: 128 * bool(len(table))}.get(bps, 0)
    raw = zero ^ np.packbits(np.eye(8 * size + 2, 8 * size, dtype=bool), axis=1)
    starts = 8 * size * np.arange(len(raw)).reshape(-1, 2)
    starts[-1, -1] = -1
    packed = unpacker(raw, 0, starts, 2 * bps * np.arange(11), bps, table)
    values = np.empty((*starts.shape, 11), np.complex64)
    packed(0, values)
    assert_array_equal(packed.all_zero(), ~values.any(2))
    assert packed.all_zero().sum() == 2 * bps + 1 + 22 * (bps == 32)
