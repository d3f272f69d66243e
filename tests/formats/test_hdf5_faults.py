"""HDF5 and UVH5 on a disk that fills, and on a file system without locks.

The library may crash on either, so each runs in a process of its own.
"""

import platform
import subprocess
import sys

import h5py
import pytest

from baseband_ipfb.formats.reading.hdf5 import open_to_read

VISIBILITIES = """
import warnings
import numpy as np
from astropy.coordinates import EarthLocation
from astropy.time import Time
import baseband_ipfb as ipfb

warnings.simplefilter("ignore")
spectra = np.random.default_rng(0).normal(size=(256, 2, 8, 2)).astype("f4").view("c8")[..., 0]
spectra[100:120] = np.nan
fh = ipfb.InversePFB(
    spectra, "albatros", channels=range(484, 492), start_time=Time("2024-01-01"), phi=0.1
)
stream = ipfb.Correlate(fh, 2, average=20)
values = stream.read()
OPTIONS = {"a.h5": {}, "a.uvh5": {"positions": [EarthLocation(lat=79, lon=-90)]}}
"""
FILLING = """
import errno, os, resource

for name, options in OPTIONS.items():
    ipfb.write(stream, name, **options)
    size = os.path.getsize(name)
    os.remove(name)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in range(0, size, size // 12):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            ipfb.write(stream, name, **options)
        except OSError as error:
            assert (error.errno, error.filename) == (errno.EFBIG, name), error
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert os.listdir() == []
"""
#: Linux's number for flock.
FLOCK = {"x86_64": 73, "aarch64": 32}.get(platform.machine())
#: A seccomp filter has flock fail in this process, as it does on NFS without a lock daemon.
LOCKLESS = f"""
import ctypes, errno, os, struct

os.environ.pop("HDF5_USE_FILE_LOCKING", None)
LOAD_CALL, SKIP_UNLESS, RETURN = 0x20, 0x15, 0x06
FAIL, ALLOW = 0x50000, 0x7FFF0000
NO_NEW_PRIVILEGES, SECCOMP, FILTER = 38, 22, 2
rules = ctypes.create_string_buffer(struct.pack(
    "HBBI" * 4,
    *(LOAD_CALL, 0, 0, 0),
    *(SKIP_UNLESS, 0, 1, {FLOCK}),
    *(RETURN, 0, 0, FAIL | errno.ENOLCK),
    *(RETURN, 0, 0, ALLOW),
))
prctl = ctypes.CDLL(None).prctl
prctl(NO_NEW_PRIVILEGES, 1, 0, 0, 0)
prctl(SECCOMP, FILTER, struct.pack("HP", 4, ctypes.addressof(rules)), 0, 0)

import h5py, pytest
from baseband_ipfb.formats.reading.hdf5 import open_to_read

with pytest.raises(OSError, match="No locks available"):
    h5py.File("plain.h5", "w")
for name, options in OPTIONS.items():
    written = ipfb.write(stream, name, resume=True, **options)
    assert len(ipfb.find_fringes(stream, written)) == 1
with open_to_read("a.h5") as file, open_to_read("a.h5") as again:
    assert (file["payload"][:] == values).all() and again["weight"][:].min() < 1
"""


def run(script, folder):
    done = subprocess.run(
        [sys.executable, "-c", VISIBILITIES + script],
        cwd=folder,
        capture_output=True,
        text=True,
    )
    return done.returncode, done.stderr


def test_a_disk_that_fills_at_any_point_gives_a_plain_error(tmp_path):
    assert run(FILLING, tmp_path) == (0, "")


@pytest.mark.skipif(sys.platform != "linux" or not FLOCK, reason="It needs seccomp.")
def test_files_are_written_and_read_without_locks(tmp_path):
    assert run(LOCKLESS, tmp_path) == (0, "")


@pytest.mark.parametrize("locking", [None, False])
def test_a_file_that_the_user_has_open_is_read(tmp_path, locking):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = 7
    with (
        h5py.File(tmp_path / "a.h5", locking=locking),
        open_to_read(tmp_path / "a.h5") as file,
    ):
        assert file["a"][()] == 7
