"""Opening HDF5 files to read them."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from ...support.arguments import extra

if TYPE_CHECKING:
    import h5py


def open_to_read(path: Path) -> "h5py.File":
    """Open a file with a lock if the file system has locks, and else without.

    The lock is tried first since it keeps us from a file that is still being written, and
    since the library insists on it if this process has the file open already. Its own
    ``'best-effort'`` does not help on NFS without a lock daemon.
    """
    library = extra("h5py", "hdf5")
    try:
        return library.File(path, "r")
    except BlockingIOError:  # There are locks, and a writer holds this one.
        raise
    except OSError as error:
        if not re.search("unable to lock|file locking", str(error)):
            raise
    return library.File(path, "r", locking=False)
