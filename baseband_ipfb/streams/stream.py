"""Baseband's stream protocol: a position, units and times, over a `Signal`."""

import math
import operator
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic, NamedTuple, Self, TypeVar

import astropy.units as u
import numpy as np
from astropy.time import Time

from ..opening.foreign import ForeignStream
from ..recording.description import Description
from ..runtime.runner import Runner
from ..runtime.threads import Budget
from ..signals.borrowed import Borrowed
from ..signals.losses import Detail
from ..signals.signal import Signal, first_loss, require_complete
from ..support import clock
from ..support.arguments import choice
from .attributes import OpeningOption, frame_length
from .pieces import TIME_TYPES, Offset, exact_samples

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

    from .info import StreamInfo


S = TypeVar("S", bound=Signal)


class MissingDataWarning(UserWarning):
    """Some of the recording is missing.

    Examples
    --------
    To go on without it, though the data stay missing:

    >>> import warnings
    >>> import baseband_ipfb as ipfb
    >>> with warnings.catch_warnings(action='ignore', category=ipfb.MissingDataWarning):
    ...     x = ipfb.InversePFB('aro.vdif').read(4096)
    """


class Inputs(NamedTuple):
    """The shape of a sample of a timestream."""

    ninput: int


class Channels(NamedTuple):
    """The shape of a sample of spectra."""

    ninput: int
    nchan: int


@dataclass
class Checks:
    """What to do on missing data, and the topics that the user has been warned of."""

    verify: bool | str = False
    said: set[str] = field(default_factory=set)


class Stream(Generic[S]):
    """A position in a signal, with all that baseband's stream readers have.

    Parameters
    ----------
    workers, memory : int, optional
        The threads and the bytes that it may use.
    under : Stream, optional
        The stream whose signal this one's is made from. The two share their caches, their
        `verify` and their warnings. `workers` and `fill_value` follow it until they are set.
    """

    squeeze = OpeningOption(False)
    subset = OpeningOption[object](())

    def __init__(
        self,
        signal: S,
        workers: int | None = None,
        memory: int | None = None,
        under: "Stream | None" = None,
    ) -> None:
        self._signal = signal
        self._under = under
        self._fill_follows = True
        self._memory = memory
        self.workers = workers
        self._runner: Runner | None = None
        self.checks: Checks = under.checks if under else Checks()
        description = signal.description
        self.name = description.name
        self.shape = tuple(map(int, description.shape))
        self.dtype = description.dtype
        self.bps = description.bps
        self.header0 = description.header0
        self.offset = 0
        self._closed = False
        self._samples_per_frame: int | None = None
        self._last_stop = -1
        # The samples that were last searched for gaps, and whether they had none.
        self._searched = range(0), True

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_runner": None}

    @property
    def signal(self) -> S:
        """What is read. Setting an attribute, here or underneath, makes a new one."""
        if self._under and self._fill_follows:
            self._signal = self._signal.filled_with(self._under.fill_value)
        return self._signal

    @property
    def budget(self) -> Budget:
        """The threads and the memory that the stream may use."""
        return Budget(self.workers, self._memory)

    @property
    def runner(self) -> Runner:
        """What computes and caches the signal's blocks."""
        if self._runner is None or self._runner.budget != self.budget:
            beside = self._runner or (self._under.runner if self._under else None)
            self._runner = Runner(self.budget, beside)
        return self._runner

    @property
    def samples_per_frame(self) -> int:
        """How many samples baseband-tasks should read at a time. It changes no sample."""
        if self._samples_per_frame is None:
            self._samples_per_frame = frame_length(self.description)
        return self._samples_per_frame

    @samples_per_frame.setter
    def samples_per_frame(self, value: int) -> None:
        self._samples_per_frame = value

    @property
    def description(self) -> Description:
        return self._signal.description

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """Shape of one sample."""
        if len(self.description.input_shape) != 1:
            return self.shape[1:]
        return (Channels if self.description.channelized else Inputs)(*self.shape[1:])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def complex_data(self) -> bool:
        return self.description.complex_data

    @property
    def sample_rate(self) -> u.Quantity:
        """Samples per second."""
        return clock.to_quantity(self.description.rate)

    @property
    def start_time(self) -> Time:
        """Time of the first sample."""
        return self._tell_time(0)

    @property
    def stop_time(self) -> Time:
        """Time one sample after the last."""
        return self._tell_time(self.shape[0])

    @property
    def time(self) -> Time:
        """Time of the next sample to be read."""
        return self._tell_time(self.offset)

    def _tell_time(self, offset: int | np.ndarray) -> Time:
        """Return the time of a sample. Baseband-tasks calls this, with arrays too."""
        if isinstance(offset, int):
            return clock.to_time(self.description.instant(offset))
        return self.start_time + offset / self.sample_rate

    @property
    def frequency(self) -> u.Quantity:
        """Sky frequency: of each channel, or else of zero FFT frequency."""
        if self.description.frequency is None:
            raise AttributeError(
                "The sky frequency is unknown. Give it with the bank, as in "
                "PFB.preset(name, frequency=..., sideband=...)."
            )
        return self.description.frequency / 1e6 * u.MHz

    @property
    def sideband(self) -> np.int8:
        """Sky frequency is ``frequency + sideband × FFT frequency``."""
        self.frequency  # noqa: B018 (baseband-tasks needs both or neither)
        return np.int8(self.description.sideband)

    @property
    def polarization(self) -> np.ndarray:
        """Label of each input, which broadcasts to a sample."""
        if self.description.polarization is None:
            raise AttributeError("The polarization is unknown. Pass it when opening.")
        return self.description.broadcast_polarization()

    @property
    def source(self) -> str | None:
        """Name of the source; None if unknown."""
        return self.description.labels.source

    @property
    def telescope(self) -> str | None:
        """Name of the telescope; None if unknown."""
        return self.description.labels.telescope

    @property
    def coordinates(self) -> "SkyCoord | None":
        """Position of the source; None if unknown."""
        position = self.description.labels.position
        return None if position is None else position.to_skycoord()

    @property
    def verify(self) -> bool | str:
        """On reading missing data, ``'fix'`` warns once, True raises, False is silent."""
        return self.checks.verify

    @verify.setter
    def verify(self, value: bool | str) -> None:
        self.checks.verify = choice("verify", value, ("fix", True, False))

    @property
    def fill_value(self) -> float:
        """What samples of which nothing is known read as."""
        return self.signal.fill_value

    @fill_value.setter
    def fill_value(self, value: float) -> None:
        self._signal = self._signal.filled_with(float(value))
        self._fill_follows = False

    @property
    def workers(self) -> int:
        """Number of threads."""
        if self._workers is None and self._under:
            return self._under.workers
        return self._workers or 1

    @workers.setter
    def workers(self, value: int | None) -> None:
        follows = value is None and self._under is not None
        self._workers = None if follows else Budget.from_user(value).workers

    @property
    def closed(self) -> bool:
        return self._closed

    @property
    def info(self) -> "StreamInfo":
        """A summary, in baseband's form."""
        from .info import StreamInfo

        return StreamInfo(self)

    def tell(self, unit: u.UnitBase | str | None = None) -> int | u.Quantity | Time:
        """Return the position in samples, in a unit of time, or as a ``'time'``."""
        if unit is None:
            return self.offset
        if isinstance(unit, str) and unit == "time":
            return self.time
        return (float(self.offset / self.description.rate) * u.s).to(unit)

    def seek(self, offset: Offset, whence: int | str = 0) -> int:
        """Move by samples or by a duration, or to the sample nearest a time.

        ``whence`` is 0 or ``'start'``, 1 or ``'current'``, or 2 or ``'end'``.
        """
        places = (0, self.offset, self.shape[0]) * 2
        origins = dict(zip((0, 1, 2, "start", "current", "end"), places, strict=True))
        origin = 0
        if not isinstance(offset, TIME_TYPES):
            origin = origins[choice("whence", whence, origins)]
        self.offset = origin + round(exact_samples(self.description, offset, "offset"))
        return self.offset

    def require_open(self) -> None:
        """Raise if this stream, or one that it is made from, is closed."""
        if self._closed:
            raise ValueError(f"{self.name}: the stream is closed.")
        if self._under:
            self._under.require_open()

    def _range(self, count: int | None) -> tuple[int, int]:
        """Return the samples that a read of ``count`` covers."""
        self.require_open()
        start = self.offset
        length = self.shape[0]
        if count is None or operator.index(count) < 0:
            stop = max(length, start)
        else:
            stop = start + int(count)
        if start < 0 or stop > length:
            raise EOFError(
                f"Cannot read samples {start} to {stop}; the stream has 0 to {length}."
            )
        return start, stop

    def read(
        self, count: int | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Read ``count`` samples, by default all the rest, or enough to fill ``out``.

        Returns
        -------
        ndarray, shape (count, *sample_shape)

        Raises
        ------
        EOFError
            If there are not that many. The position is then unchanged.
        """
        if out is not None:
            self._require_fit(out)
            count = out.shape[0]
        start, stop = self._range(count)
        if out is None:
            out = np.empty((stop - start, *self.shape[1:]), self.dtype)
        if start < stop:
            self.runner.fill(
                self.signal, start, stop, out, ahead=start == self._last_stop
            )
            for warning in self.unsaid(start, stop):
                warnings.warn(warning, stacklevel=2)
        self.offset = self._last_stop = stop
        return out

    def unsaid(self, start: int, stop: int) -> list[Warning]:
        """Return the warnings not yet given, now that these samples have been computed.

        Raises ValueError if they lack data and `verify` is True.
        """
        signal = self.signal
        run = self.runner
        said = self.checks.said
        strict = self.verify and self.verify != "fix"
        watching = self.verify == "fix" and "missing" not in said
        suspect = (strict or watching) and not self._known_complete(start, stop)
        if strict and suspect:
            require_complete(signal, run, start, stop)
        concerns = signal.concerns(run, bool(self.verify))
        found: dict[str, Warning] = {
            topic: UserWarning(text) for topic, text in concerns.items()
        }
        if watching and suspect and (loss := first_loss(signal, run, start, stop)):
            advice = "Times are unaffected; excess_error() says which samples suffer."
            found["missing"] = MissingDataWarning(f"{loss} {advice}")
        new = [warning for topic, warning in found.items() if topic not in said]
        said.update(found)
        return new

    def _known_complete(self, start: int, stop: int) -> bool:
        """Say whether a short read lies in a block without gaps.

        Reads that follow each other have their block searched once, and not a bit at a time.
        """
        searched, complete = self._searched
        if start not in searched or stop > searched.stop:
            block = self.signal.block
            if start != self._last_stop or stop - start >= block:
                return False
            end = min(stop + -stop % block, self.shape[0])
            complete = not first_loss(self.signal, self.runner, start, end)
            self._searched = range(start, end), complete
        return complete

    def _require_fit(self, out: np.ndarray) -> None:
        """Raise unless ``out`` can hold this stream's samples."""
        if tuple(out.shape[1:]) != self.shape[1:]:
            raise ValueError(
                f"out has shape {out.shape}; after its first axis it needs {self.shape[1:]}."
            )
        if isinstance(out, np.ndarray) and not np.can_cast(
            self.dtype, out.dtype, "same_kind"
        ):
            raise TypeError(
                f"out has type {out.dtype}, which cannot hold {self.dtype}."
            )

    def excess_error(self, count: int | None = None) -> np.ndarray:
        """Say how much the ends and any missing data harm the next ``count`` samples.

        The position does not move.

        Returns
        -------
        float32 ndarray, shape (count, inputs...)
            Error power beyond the usual, over the signal's power: 0 in clean data,
            and near 1 where nothing is known. It broadcasts against a read.
        """
        start, stop = self._range(count)
        description = self.description
        excess = self.signal.loss(self.runner, start, stop, Detail.ERROR).by_sample()
        channel = (1,) if description.channelized else ()
        return excess.reshape(stop - start, *description.input_shape, *channel)

    def table(self, first: int, last: int, name: str) -> object:
        """Return an attribute as it holds for a range of samples; None if there is none.

        :meta private:
        """
        return getattr(self, name, None)

    def readable(self) -> bool:
        return not self.closed

    def seekable(self) -> bool:
        return not self.closed

    def writable(self) -> bool:
        return False

    def close(self) -> None:
        """Free the buffers, and close any file that this stream opened."""
        self._closed = True
        self.runner.close(self.signal)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} name={self.name} offset={self.offset}\n"
            f"    shape={self.shape}, dtype={self.dtype}, sample_rate={self.sample_rate},\n"
            f"    start_time={self.start_time.isot}>"
        )


def as_stream(ih: Stream | ForeignStream) -> Stream:
    """Return one of our streams, or a view of any other."""
    return ih if isinstance(ih, Stream) else Stream(Borrowed(ih))
