"""A cluster's nodes have no network. astropy 7.1 would try it; 7.2.4 and 8 do not."""

import subprocess
import sys

SCRIPT = """
from astropy.time import Time
from astropy.utils import iers

def download(*args, **options):
    print("download")
    raise OSError

iers.iers.download_file = download
iers.LeapSeconds._today = staticmethod(lambda: Time("2150-01-01", scale="tai"))

import baseband.data
import baseband_ipfb

print(baseband_ipfb.open_spectra(baseband.data.SAMPLE_AROCHIME_VDIF, "aro").start_time)
print(iers.conf.auto_download)
"""


def test_an_expired_table_starts_no_download():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert run.stdout.split() == ["2016-04-22T08:45:31.788759040", "True"]
