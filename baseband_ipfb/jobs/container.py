"""Our own container: a filter bank, a quantizer and a recorder in one."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Self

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


class ContainerWriter:
    """Takes a timestream, and stores its quantized spectra and saved samples.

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
        self.pfb, self.bps = as_pfb(pfb), int(choice("bps", bps, (1, 2, 4, 8)))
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
        self.name, self.sample_rate = str(name), sample_rate
        self.offset, self.closed = 0, False
        self._x: np.ndarray | None = None  # A block's frames, and one more.
        self._held = self._index = 0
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

    def _label(self, labels: Labels) -> None:
        """Take over all the labels of a stream, before anything is written."""
        self._layout = replace(self._layout, labels=labels)

    def tell(self) -> int:
        """Return the number of samples written."""
        return self.offset

    def _begin(self, shape: tuple[int, ...]) -> np.ndarray:
        """Fix the layout and write the header, now that the inputs are known."""
        ntap, nfft = self.pfb.window.shape
        ninput, layout = math.prod(shape), self._layout
        if not ninput or len(layout.polarization or range(ninput)) != ninput:
            raise ValueError(
                f"{self.name}: samples have shape {shape} and polarization is "
                f"{layout.polarization}; there must be inputs, and a label for each or none."
            )
        per_block = layout.per_block or int(np.clip(2**22 // (nfft * ninput), 32, 256))
        self._layout = layout = replace(layout, input_shape=shape, per_block=per_block)
        layout.block(per_block)
        self._file.write(layout.to_bytes())
        real, bins = not self.pfb.complex_input, np.arange(layout.nchan)
        self._channelize = Channelizer(self.pfb.window, real, ninput, bins)
        self._scratch = Scratch()
        return np.empty(((per_block + ntap) * nfft, ninput), self.dtype)

    def write(self, data: ArrayLike) -> None:
        """Append samples, with shape ``(n, ...)``. Any n will do."""
        if self.closed:
            raise ValueError(f"{self.name}: the file is closed.")
        data = np.asarray(data)
        shape = data.shape[1:] if self._x is None else self._layout.input_shape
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
        if self._x is None:
            self._x = self._begin(shape)
        x, data = self._x, data.reshape(len(data), self._layout.ninput)
        self.offset += len(data)
        while len(data):
            room = min(len(x) - self._held, len(data))
            x[self._held : self._held + room], data = data[:room], data[room:]
            self._held += room
            if self._held == len(x):  # The extra frame shows that this is not the last.
                self._store(x[: -self.pfb.nfft], last=False)
                self._held = self.pfb.window.size
                x[: self._held] = x[-self._held :]

    def _store(self, samples: np.ndarray, last: bool) -> None:
        layout = self._layout
        x = samples.reshape(-1, self.pfb.nfft, layout.ninput)
        shape = (len(x) - self.pfb.ntap + 1, layout.ninput, layout.nchan)
        spectra = np.empty(shape, np.complex64)
        self._channelize([x], spectra, self._scratch)
        self._file.write(encode_block(layout, self._index, spectra, x, last).data)
        self._index += 1

    def close(self) -> None:
        """Finish the file and give it its name."""
        if self.closed:
            return
        self.closed, rest = True, self._held % self.pfb.nfft
        with self._file:
            if self._x is None or self._held < self.pfb.window.size:
                self._draft.path.unlink()
                raise ValueError(
                    f"{self.name}: {self.offset} samples were written, and one spectrum "
                    f"needs {self.pfb.window.size}. No file is made."
                )
            self._store(self._x[: self._held - rest], last=True)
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
            if self._index:
                error.add_note(f"What was written is in {self._draft.path}.")
            else:
                self._draft.path.unlink()
