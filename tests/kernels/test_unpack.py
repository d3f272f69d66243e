"""Decoding of packed samples, against indexing the table."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from baseband_ipfb.formats.reading.codes import code_table, unpacker

OFFSET = np.arange(16) - 8
LEVELS = {
    "offset binary": OFFSET,
    "two's complement": np.roll(OFFSET, 8),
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
