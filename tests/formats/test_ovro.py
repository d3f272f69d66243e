"""Dumps from OVRO-LWA."""

from decimal import Decimal

import astropy.units as u
import numpy as np
import pytest
import stations
from builders import save
from numpy.testing import assert_allclose, assert_array_equal
from recorders import noise

import baseband_ipfb as ipfb

COUNTS = noise((40, 3, 2, 24), 2.5, 7)
SEQ = stations.LWA_TAG // 8192


def test_the_real_file_is_read_exactly(data):
    path = data / "lwa" / "ovro-test.dat"
    codes = np.fromfile(path, "i1", offset=1 << 20).reshape(10, 96, 352, 2)
    expected = np.moveaxis((codes >> 4) + 1j * (codes << 4 >> 4), 1, -1)
    fh = ipfb.open_spectra(path)
    assert_array_equal(fh.read(), expected)
    assert_array_equal(expected[0, :2, :, 0].ravel(), [2j, 3 + 1j, 2 - 2j, 1])
    assert_allclose(fh.frequency.to_value(u.Hz), (2288 + np.arange(96)) * 196e6 / 8192)
    second, ticks = divmod(40202148444480 * 8192, 196_000_000)
    assert fh.start_time.to_value("unix", "decimal") - second == pytest.approx(
        Decimal(ticks) / 196_000_000, abs=Decimal("1e-9")
    )
    assert (fh.telescope, ipfb.InversePFB(path).pfb) == (
        "OVRO-LWA",
        ipfb.PFB.preset("lwa"),
    )


def test_pipelines_and_times_join(tmp_path):
    names = [
        save(
            tmp_path / f"{t}-{k}",
            stations.ovro(COUNTS[t:, ..., k:][:20, ..., :12], 600 + k, SEQ + t),
        )
        for t in (20, 0)
        for k in (12, 0)
    ]
    assert_array_equal(ipfb.open_spectra(names).read(), COUNTS)
    part = ipfb.open_spectra(names, subset=(2, slice(None), slice(15, 3, -2)))
    assert_array_equal(part.read(), COUNTS[:, 2, :, 15:3:-2])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"nbit": 8}, "8 bits"),
        ({"sfreq": 5e7}, "sfreq"),
        ({"nstand": 10**9}, "ends before"),
        ({"nchan": None}, "nchan"),
        ({"seq": 1000}, "start_time"),
    ],
)
def test_bad_headers_are_refused(tmp_path, keys, message):
    with pytest.raises(ValueError, match=message):
        ipfb.open_spectra(save(tmp_path / "a", stations.ovro(COUNTS, **keys)))


def test_another_zero_of_time_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="sync_time"):
        ipfb.open_spectra(save(tmp_path / "a", stations.ovro(COUNTS, sync_time=5)))
