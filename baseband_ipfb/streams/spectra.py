"""A recording's own spectra, as a stream."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..bank.pfb import PFB, as_pfb
from ..inverse.bins import locate_channels
from ..opening.sources import is_name, open_recording
from ..recording.picking import Subset, sample_index
from ..recording.recording import Recording
from ..signals.decoded import Decoded
from ..support.arguments import keywords, known
from ..support.tables import Table
from .stream import Stream

#: The options that describe a recording.
READER_OPTIONS = keywords(open_recording)


def open_spectra(
    name: object,
    pfb: PFB | str | None = None,
    *,
    channels: Table | None = None,
    channel_axis: int | tuple[int, ...] = -1,
    conjugate: bool | None = None,
    squeeze: bool | None = None,
    subset: Subset = (),
    fill_value: float = np.nan,
    workers: int | None = None,
    **options: Any,
) -> "Spectra":
    """Open a recording's channelized samples, without inverting them.

    Parameters
    ----------
    name : path, list of paths, or stream
        Files may be listed in any order; their time stamps place them. A path may
        also be a folder, a pattern such as ``'run/*.vdif'``, or ``'@list.txt'`` for a
        file with a name on each line.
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
    counter_start : `~astropy.time.Time`, optional
        For ALBATROS, instead of ``start_time``: when the packet counter was 0. The
        first spectrum's count is ``header0['counter']``.
    polarization : sequence of str, optional
        A label for each input: X is north and Y east, or L and R.
    source, telescope : str, optional
    coordinates : `~astropy.coordinates.SkyCoord` or str, optional
        Labels for every output. By default those in the file's header.
    metafits : path, optional
        For MWA files: the observation's metafits file, which labels the inputs.
    header : dict, optional
        Cards that overrule those of a GUPPI or DADA file, as in ``{'ORDER': 'TFP'}``.
    raw_format : str, optional
        The format of the file, if it is not recognised. ``'binary'`` is for bare spectra,
        which the next three describe. Such files follow each other in the order listed.
    raw_dtype : str or dtype, optional
        The type of one part, with the real part first, as ``'int8'`` or ``'>i2'``. ``'int4'``
        is a byte of two signed parts, the real one high. Unsigned types are offset binary.
    raw_shape : int or tuple, optional
        The shape of one spectrum, as ``(2, 1024)``; see ``channel_axis``.
    header_bytes : int, optional
        Bytes to skip at the start of each file.
    raw_options : dict, optional
        Arguments for baseband's own reader, which is then used.

    Returns
    -------
    stream of complex64, shape (time, input, channel)

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> with ipfb.open_spectra('aro.vdif', 'chime') as fh:
    ...     print(fh.read(4).shape, fh.frequency[0])
    (4, 2, 1024) 800.0 MHz
    """
    known(open_spectra, options, READER_OPTIONS)
    pfb = None if pfb is None else as_pfb(pfb)
    recording = recording_of(
        name, pfb, channel_axis=channel_axis, conjugate=conjugate, **options
    )
    recorded = recording.description
    pfb = pfb or recorded.backend.pfb
    if pfb is None and channels is not None:
        raise ValueError("channels is given but pfb is not; bin numbers need a bank.")
    numbered = channels is not None or recorded.backend.bins is not None
    if pfb is not None and (numbered or recorded.width >= pfb.nfft // 2):
        recorded = locate_channels(recorded, pfb, channels).labelled(recorded)
        recording = replace(recording, description=recorded)

    squeeze = is_name(name) if squeeze is None else squeeze
    input_shape = sample_index(recorded.input_shape, squeeze).shape
    index = sample_index((*input_shape, recorded.width), False, subset)
    inputs, columns = np.divmod(index.reshape(-1, *index.shape[-1:]), recorded.width)
    if not index.ndim or np.ptp(inputs, axis=1).any() or np.ptp(columns, axis=0).any():
        raise IndexError(
            "subset does not leave the same channels, along the last axis, for every "
            "input. Pick channels with a slice or a list."
        )
    stream = Spectra(Decoded(recording, index, float(fill_value)), workers)
    stream.squeeze = squeeze
    stream.subset = subset
    return stream


def recording_of(ih: object, pfb: PFB | None, **options: Any) -> Recording:
    """Open anything that holds spectra. Only what is opened here is closed by it."""
    if isinstance(ih, Spectra):
        ih.require_open()
        ih = replace(ih.signal.recording, close=None)
    elif isinstance(ih, Stream) and not ih.description.channelized:
        raise ValueError(
            f"{ih.name}: this stream is inverted already. Pass the recording, or its ih."
        )
    return open_recording(ih, pfb, **options)


class Spectra(Stream[Decoded]):
    """A recording's spectra, as `open_spectra` gives them."""

    def close(self) -> None:
        super().close()
        if self.signal.recording.close:
            self.signal.recording.close()
