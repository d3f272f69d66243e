"""A recording's own spectra, as a stream."""

from typing import Any

import numpy as np

from ..arguments import known
from ..core.scratch import Scratch
from ..pfb import PFB, as_pfb
from ..readers.base import Recording
from ..readers.compose import pick
from ..readers.opener import READER_OPTIONS, open_recording
from .band import locate
from .base import Stream
from .blocks import BLOCK_BYTES

__all__ = ["Spectra", "is_name", "open_spectra"]


def is_name(source: Any) -> bool:
    """Say whether we are the ones who open ``source``."""
    return not isinstance(source, Recording | np.ndarray) and not hasattr(
        source, "sample_shape"
    )


def open_spectra(
    name: Any,
    pfb: PFB | str | None = None,
    *,
    channels: Any = None,
    channel_axis: int | tuple[int, ...] = -1,
    conjugate: bool | None = None,
    squeeze: bool | None = None,
    subset: Any = (),
    fill_value: float = np.nan,
    workers: int | None = None,
    **options: Any,
) -> "Spectra":
    """Open a recording's channelized samples, without inverting them.

    Parameters
    ----------
    name : path, list of paths, or stream
        Files may be listed in any order; their time stamps place them.
    pfb : PFB or str, optional
        Supplies the instrument's conventions, rate and sky frequencies.
    channels : array_like or path, optional
        Bin numbers of the recorded channels.
    channel_axis : int or tuple
        Which axis holds the channels, with time as 0. Several are merged, the
        slowest first. Streams from baseband-tasks need 1.
    conjugate : bool, optional
        Whether to conjugate the stored values. By default only where the
        instrument calls for it: CHIME's 4-bit VDIF, and early CHIME/FRB beams.
    squeeze, subset
        As in baseband. Files are squeezed by default, but keep their channel axis.
    fill_value : float
        What missing data read as.
    workers : int, optional
        Number of threads.
    sample_rate : `~astropy.units.Quantity`, optional
        Spectra per second, if the file does not say or is wrong.
    start_time : `~astropy.time.Time`, optional
        Time of the first spectrum, likewise.
    polarization : sequence of str, optional
        A label for each input.
    raw_format : str, optional
        The format of the file, if it is not recognised.
    raw_options : dict, optional
        Arguments for baseband's own reader, which is then used.

    Returns
    -------
    stream of complex64, shape (time, input, channel)
    """
    known(open_spectra, options, READER_OPTIONS)
    pfb = None if pfb is None else as_pfb(pfb)
    recording = open_recording(
        name, pfb, channel_axis=channel_axis, conjugate=conjugate, **options
    )
    if (pfb := pfb or recording.pfb) is not None and (
        channels is not None
        or recording.channels is not None
        or recording.nchan >= pfb.nfft // 2
    ):
        locate(recording, pfb, channels).label(recording)
    elif channels is not None:
        raise ValueError("channels is given but pfb is not; bin numbers need a bank.")
    squeeze = is_name(name) if squeeze is None else squeeze
    index = pick(
        (*pick(recording.input_shape, squeeze).shape, recording.nchan), False, subset
    )
    stream = Spectra(recording, index, fill_value, workers)
    stream.squeeze, stream.subset, stream._owner = squeeze, subset, is_name(name)
    return stream


class Spectra(Stream):
    """The spectra of a recording, whose sample is ``flattened[index]``."""

    _channelized = True
    _owner = False

    def __init__(
        self,
        recording: Recording,
        index: np.ndarray,
        fill_value: float = np.nan,
        workers: int | None = None,
    ) -> None:
        self._index = index
        rows, columns = np.divmod(index.reshape(-1, *index.shape[-1:]), recording.nchan)
        if (
            not index.ndim
            or (rows != rows[:, :1]).any()
            or (columns != columns[0]).any()
        ):
            raise IndexError(
                "subset does not leave the same channels, along the last axis, for every "
                "input. Pick channels with a slice or a list."
            )
        self._recording, self._inputs, self._columns = recording, rows[:, 0], columns[0]
        shape = (recording.length, *index.shape)
        super().__init__(shape, np.complex64, recording.rate, recording.start, workers)
        self.name, self.header0, self.bps = (
            recording.name,
            recording.header0,
            recording.bps,
        )
        self.fill_value = float(fill_value)
        self._paths, self._sideband = recording.paths, recording.sideband
        if recording.frequency is not None:
            self._sky = recording.frequency[self._columns]
        if recording.polarization is not None:
            self._labels = recording.polarization[self._inputs]
        self._block = max(1, BLOCK_BYTES // (8 * recording.ninput * recording.nchan))

    def _compute(self, start: int, out: np.ndarray, scratch: Scratch) -> None:
        decode = self._recording.fetch(
            start, start + len(out), self._inputs, self._columns
        )
        decode(start, out.reshape(len(out), len(self._inputs), -1))
        if not np.isnan(self.fill_value):
            out[np.isnan(out)] = self.fill_value

    def _lost(self, first: int, last: int) -> np.ndarray:
        return self._recording.lost(first, last, self._inputs, self._columns)

    def close(self) -> None:
        super().close()
        if self._owner:
            self._recording.close()
