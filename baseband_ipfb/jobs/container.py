"""The writer of ``.ipfb`` files: a filter bank, a quantizer and a recorder in one."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import astropy.units as u
import numpy as np
from astropy.time import Time
from numpy.typing import ArrayLike

from ..bank.pfb import PFB, as_pfb
from ..bank.prior import as_mask
from ..formats.ipfb.encoder import encode_block
from ..formats.ipfb.layout import ContainerLayout
from ..kernels.forward import Channelizer
from ..kernels.scratch import Scratch
from ..recording.labels import Labels
from ..support import clock
from ..support.arguments import choice, whole
from ..support.atomic import Draft

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

#: By default a block of the file covers this many samples of all inputs, to limit memory.
FILE_BLOCK_SAMPLES = 1 << 22
#: Limits on the spectra in such a block. With fewer, its scales would be noisy and take much
#: of the file; with more, they would follow the level slowly, and damage would cost more.
FEWEST_BLOCK_SPECTRA, MOST_BLOCK_SPECTRA = 32, 256


class ContainerWriter:
    """Write a timestream to an ``.ipfb`` file, as quantized spectra and saved samples.

    ``baseband.open(name, 'ws', format='ipfb', ...)`` returns one. The file takes its
    name when it is closed. If an exception ends a ``with`` block instead, the whole
    blocks so far stay readable in a ``.part`` file beside it.

    Parameters
    ----------
    name : path
    pfb : PFB or str
    sample_rate : `~astropy.units.Quantity`
        Of the timestream.
    time : `~astropy.time.Time`
        Of the first sample written. Reading begins ``(ntap − 1)·nfft/2`` samples later.
    bps : {1, 2, 4, 8}
        Bits per real or imaginary part of a spectrum.
    prior : bool array, shape (R, nfft), optional
        Which raw samples to save, as from `~baseband_ipfb.plan_prior`.
    polarization : sequence of str, optional
        A label for each input.
    source, telescope : str, optional
    coordinates : `~astropy.coordinates.SkyCoord` or str, optional
    spectra_per_block : int, optional
        Each block has its own scales and checksum. By default 256, or fewer if large.
    overwrite : bool
        Whether to replace an existing file.

    Examples
    --------
    >>> import astropy.units as u
    >>> import baseband
    >>> import numpy as np
    >>> import baseband_ipfb as ipfb
    >>> with baseband.open('noise.ipfb', 'ws', format='ipfb', pfb=ipfb.PFB(64),
    ...                    sample_rate=1 * u.MHz, time='2024-03-01T12:00:00') as fw:
    ...     fw.write(np.random.default_rng(0).standard_normal(1 << 16))
    """

    def __init__(
        self,
        name: str | PathLike,
        *,
        pfb: PFB | str,
        sample_rate: u.Quantity,
        time: Time,
        bps: int = 4,
        prior: np.ndarray | None = None,
        polarization: Sequence[str] | None = None,
        source: str | None = None,
        telescope: str | None = None,
        coordinates: "SkyCoord | str | None" = None,
        spectra_per_block: int | None = None,
        overwrite: bool = False,
    ) -> None:
        self.pfb = as_pfb(pfb)
        self.bps = int(choice("bps", bps, (1, 2, 4, 8)))
        self.dtype = np.dtype(np.complex64 if self.pfb.complex_input else np.float32)
        rate = clock.rate_of("sample_rate", sample_rate)
        self._layout = ContainerLayout(
            pfb=self.pfb,
            bps=self.bps,
            phi=self.pfb.phi(bps),
            input_shape=(),
            rate=rate,
            start=clock.from_time(time, rate),
            per_block=0
            if spectra_per_block is None
            else whole("spectra_per_block", spectra_per_block),
            mask=None if prior is None else as_mask(prior, self.pfb.nfft),
            polarization=None
            if polarization is None
            else np.array(polarization, str).ravel().tolist(),
            labels=Labels().overruled(
                source=source, telescope=telescope, coordinates=coordinates
            ),
        )
        self.name = str(name)
        self.sample_rate = sample_rate
        self.offset = 0
        self.closed = False
        # Room for the frames under one block's spectra, and one frame more.
        self._buffer: np.ndarray | None = None
        self._buffered = 0  # Samples in the buffer.
        self._blocks_written = 0
        self._draft = Draft(name, overwrite)
        self._draft.create()
        self._file = self._draft.path.open("wb")

    @property
    def start_time(self) -> Time:
        """Time of the first sample written."""
        return clock.to_time(self._layout.start)

    @property
    def time(self) -> Time:
        """Time of the next sample to be written."""
        return clock.to_time(self._layout.start + self.offset / self._layout.rate)

    def tell(self) -> int:
        """Return the number of samples written."""
        return self.offset

    def _write_header(self, shape: tuple[int, ...]) -> np.ndarray:
        """Write the header for inputs of this shape, and return an empty buffer."""
        ntap, nfft = self.pfb.window.shape
        ninput = math.prod(shape)
        layout = self._layout
        if not ninput or len(layout.polarization or range(ninput)) != ninput:
            raise ValueError(
                f"{self.name}: samples have shape {shape} and polarization is "
                f"{layout.polarization}; there must be inputs, and a label for each or none."
            )
        per_block = layout.per_block or int(
            np.clip(
                FILE_BLOCK_SAMPLES // (nfft * ninput),
                FEWEST_BLOCK_SPECTRA,
                MOST_BLOCK_SPECTRA,
            )
        )
        self._layout = layout = replace(layout, input_shape=shape, per_block=per_block)
        layout.block(per_block)
        self._file.write(layout.to_bytes())
        real = not self.pfb.complex_input
        bins = np.arange(layout.nchan)
        self._channelize = Channelizer(self.pfb.window, real, ninput, bins)
        self._scratch = Scratch()
        return np.empty(((per_block + ntap) * nfft, ninput), self.dtype)

    def write(self, data: ArrayLike) -> None:
        """Append samples, with shape ``(n, ...)``. Any n will do."""
        if self.closed:
            raise ValueError(f"{self.name}: the file is closed.")
        data = np.asarray(data)
        shape = data.shape[1:] if self._buffer is None else self._layout.input_shape
        fits = data.ndim and data.shape[1:] == shape
        if not fits or not np.can_cast(data.dtype, self.dtype, "same_kind"):
            raise ValueError(
                f"{self.name}: the data are {data.dtype} with shape {data.shape}; this file "
                f"takes {self.dtype} with shape (n, {', '.join(map(str, shape))})."
            )
        if not np.isfinite(data).all():
            raise ValueError(
                f"{self.name}: the data hold NaN or infinity; they must be finite."
            )
        if self._buffer is None:
            self._buffer = self._write_header(shape)
        x = self._buffer
        data = data.reshape(len(data), self._layout.ninput)
        self.offset += len(data)
        while len(data):
            room = min(len(x) - self._buffered, len(data))
            x[self._buffered : self._buffered + room] = data[:room]
            data = data[room:]
            self._buffered += room
            if self._buffered == len(x):  # The extra frame means more will follow.
                self._write_block(x[: -self.pfb.nfft], last=False)
                self._buffered = self.pfb.window.size
                x[: self._buffered] = x[-self._buffered :]

    def _write_block(self, samples: np.ndarray, last: bool) -> None:
        """Channelize whole frames, of shape ``(nsample, ninput)``, and append the block."""
        layout = self._layout
        x = samples.reshape(-1, self.pfb.nfft, layout.ninput)
        shape = (len(x) - self.pfb.ntap + 1, layout.ninput, layout.nchan)
        spectra = np.empty(shape, np.complex64)
        self._channelize([x], spectra, self._scratch)
        self._file.write(
            encode_block(layout, self._blocks_written, spectra, x, last).data
        )
        self._blocks_written += 1

    def close(self) -> None:
        """Finish the file and give it its name."""
        if self.closed:
            return
        self.closed = True
        rest = self._buffered % self.pfb.nfft
        with self._file:
            if self._buffer is None or self._buffered < self.pfb.window.size:
                self._draft.path.unlink()
                raise ValueError(
                    f"{self.name}: {self.offset} samples were written, and one spectrum "
                    f"needs {self.pfb.window.size}. No file is made."
                )
            self._write_block(self._buffer[: self._buffered - rest], last=True)
        self._draft.publish()
        if rest:
            warnings.warn(
                f"{self.name}: left out the last {rest} samples, which do not fill a frame "
                f"of {self.pfb.nfft}.",
                stacklevel=2,
            )

    def discard(self) -> None:
        """Close the file and remove it, unless `close` has given it its name."""
        self.closed = True
        self._file.close()
        self._draft.path.unlink(missing_ok=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: object
    ) -> None:
        if error is None:
            self.close()
        elif not self.closed:
            self.closed = True
            self._file.close()
            if self._blocks_written:
                error.add_note(f"What was written is in {self._draft.path}.")
            else:
                self._draft.path.unlink()


class LabelledContainerWriter(ContainerWriter):
    """A `ContainerWriter` that stores all the labels of an existing stream."""

    def __init__(self, name: str | PathLike, labels: Labels, **options: Any) -> None:
        super().__init__(name, **options)
        self._layout = replace(self._layout, labels=labels)
