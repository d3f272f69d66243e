"""HDF5 as baseband-tasks reads it."""

import os
import re
from pathlib import Path

import astropy.units as u
import numpy as np

from ..recording.feeds import feed_cards
from ..recording.position import sexagesimal
from ..support import clock
from ..support.arguments import extra
from .format import Format
from .npy import FloatEncoder


class HDF5Encoder(FloatEncoder):
    """A YAML header, and a contiguous payload that is filled without the library."""

    def begin(self, path: Path) -> int:
        try:
            return self._create(path)
        except (
            OSError,
            RuntimeError,
        ) as error:  # The library has the cause only as text.
            if not (cause := re.search(r"errno = (\d+)", str(error))):
                raise
            raise OSError(int(cause[1]), os.strerror(int(cause[1]))) from None

    def _create(self, path: Path) -> int:
        from astropy.io.misc import yaml

        h5py = extra("h5py", "hdf5")
        early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        with h5py.File(path, "w") as file:
            file.create_dataset("header", data=yaml.dump(self._keys() | self._labels()))
            payload = file.create_dataset(
                "payload", self.shape, self.given.dtype, dcpl=early, fill_time="never"
            )
            return payload.id.get_offset()

    def _keys(self) -> dict[str, object]:
        """Return what baseband-tasks reads."""
        written = self.written
        keys: dict[str, object] = {
            "sample_shape": written.sample_shape,
            "samples_per_frame": written.length,
            "sample_rate": clock.to_quantity(written.rate),
            "time": clock.to_time(written.start),
            "dtype": written.dtype.str,
            "encoded_dtype": written.dtype.str,
        }
        if written.frequency is not None:
            keys["frequency"] = written.frequency / 1e6 * u.MHz
            keys["sideband"] = np.array(written.sideband, np.int8)
        if written.polarization is not None:
            keys["polarization"] = written.broadcast_polarization()
        return keys

    def _labels(self) -> dict[str, object]:
        """Return the labels that are known, under DADA's names in lower case."""
        labels = self.given.labels
        keys = {
            "source": labels.source,
            "telescope": labels.telescope,
            "basis": self.given.basis,
            "dm": self.given.dm,
            "x_is_east": labels.x_is_east,
        }
        cards = labels.site_cards()
        if labels.feed_angle or labels.hand < 0:
            cards |= feed_cards(self.given)
        keys |= {key.lower(): str(value) for key, value in cards.items()}
        if labels.position:
            keys["ra"], keys["dec"] = sexagesimal(labels.position)
        return {key: value for key, value in keys.items() if value}


FORMAT = Format("hdf5", aliases=("h5",), encoder=HDF5Encoder)
