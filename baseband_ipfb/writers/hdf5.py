"""HDF5 as baseband-tasks reads it."""

from pathlib import Path

import numpy as np

from .. import clock
from ..arguments import extra
from .npy import NpyEncoder

__all__ = ["HDF5Encoder"]


class HDF5Encoder(NpyEncoder):
    """A YAML header, and a contiguous payload that is filled without the library."""

    def begin(self, path: Path) -> int:
        from astropy.io.misc import yaml

        h5py, stream = extra("h5py", "hdf5"), self.stream
        header = {
            "sample_shape": self.shape[1:],
            "samples_per_frame": self.shape[0],
            "sample_rate": stream.sample_rate,
            "time": clock.to_time(self.start),
            "dtype": stream.dtype.str,
            "encoded_dtype": stream.dtype.str,
        }
        for name in ("frequency", "sideband", "polarization"):
            if hasattr(stream, name):
                header[name] = np.asanyarray(getattr(stream, name))
        early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        with h5py.File(path, "w") as file:
            file.create_dataset("header", data=yaml.dump(header))
            payload = file.create_dataset(
                "payload", self.shape, stream.dtype, dcpl=early, fill_time="never"
            )
            return payload.id.get_offset()
