import gc
import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from astropy.utils import iers
from hypothesis import settings

from baseband_ipfb.signals import timestream

matplotlib.use("agg")
iers.conf.auto_download, iers.conf.auto_max_age = False, None
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=30
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Keep the garbage collector from searching all that has been imported, again and again."""
    gc.freeze()


@pytest.fixture
def rng():
    return np.random.default_rng(2024)


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings and coefficient tables."""
    if "BASEBAND_IPFB_DATA" not in os.environ:
        pytest.skip("BASEBAND_IPFB_DATA does not name the folder of real recordings.")
    return Path(os.environ["BASEBAND_IPFB_DATA"])


@pytest.fixture
def small_blocks(monkeypatch):
    """Make blocks as short as their padding, so that small data have many seams."""
    monkeypatch.setattr(timestream, "BLOCK_BYTES", 1)
