"""What the signals share that make new channels straight from the recorded ones."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...kernels.scratch import Scratch
from ...recording.screening import Absurd
from ...runtime.runner import Runner
from ...runtime.threads import Footprint, in_order
from ...signals.signal import Signal
from ...signals.timestream import Timestream
from ..new_channels import NewChannels

if TYPE_CHECKING:  # It loads Numba, which opening a file does not need.
    from ...inverse.sub_bands import SpectraPiece, SubBand

#: The most bytes in the rows of one sub-band, unless its skirts alone need more.
ROWS = 200 << 20
#: Values of one input that make a block worth its overheads.
WORTHWHILE = 1 << 20
#: Bytes up to which threads take a block each, and beyond which they share one.
ROOMY = 768 << 20


class Part(NamedTuple):
    """Some new channels, their sub-band, and the recorded spectra that a block needs."""

    channels: slice
    band: "SubBand"
    length: int


def divide(
    channels: NewChannels,
    reach: float,
    length: Callable[[slice], int],
    share: float = 1,
) -> list[Part]:
    """Cut channels into runs, and halve those until their rows fit this ``share`` of `ROWS`.

    Each hears the sky within ``reach`` of its own widths, over ``length`` recorded spectra.
    """
    margin = reach / float(channels.factor)

    def parts(some: slice) -> Iterator[Part]:
        low, high = channels.centres_of([some.start, some.stop - 1])
        band = channels.strategy.sub_band(low - margin, high + margin + 1e-9)
        count = length(some)
        middle = (some.start + some.stop) // 2
        if 8 * band.nrow * count <= share * ROWS or 4 * (high - low) < band.nrow:
            yield Part(some, band, count)
        else:
            yield from parts(slice(some.start, middle))
            yield from parts(slice(middle, some.stop))

    return [part for run in channels.runs for part in parts(run)]


def _shared(part: Part, block: int) -> int:
    """Return the bytes of a part's file, if they are few enough to hold for all inputs."""
    raw = part.length * part.band.recording.fetched_bytes(len(part.band.channels))
    many = len(part.band.known) > 2  # For each of them it would be read again.
    return raw if raw <= max(block * many, ROWS) else 0


def footprint(
    parts: list[Part], signal: Signal, flatten: bool, tables: int = 0
) -> Footprint:
    """Return the memory for a block from these parts, with any bytes of ``tables``."""
    spectra, ninput = signal.description, signal.description.ninput
    block = signal.block * spectra.sample_bytes
    work = max(8 * (part.band.nrow + 16) * part.length for part in parts)
    # Each channel has a number and a frequency, and its power must go somewhere.
    tables += spectra.width * (12 + 4 * ninput * flatten) + block // 4
    held = block + tables + max(_shared(part, block) for part in parts)
    return Footprint(held, work, ninput if 3 * held + 2 * work > ROOMY else 1)


#: ``task(part, input, fetches, scratch)`` fills its channels, and returns what was lost.
Task = Callable[[Part, int, Iterable["SpectraPiece"], Scratch], np.ndarray]


def each_part(
    run: Runner,
    signal: Signal,
    source: Timestream,
    spans: list[tuple[Part, int, int]],
    task: Task,
    scratch: Scratch,
    together: bool = False,
) -> None:
    """Do a task for each input of each part, from the recorded spectra in its span.

    If ``together``, a part's inputs come one after the other, with the same work space.
    """
    absurd, threads = list[Absurd](), run.allowance(signal).threads
    inputs = range(signal.description.ninput)
    groups = [list(inputs)] if together else [[n] for n in inputs]
    inner = min(threads, len(groups))

    def one_part(span: tuple[Part, int, int]) -> np.ndarray:
        part, start, stop = span
        shared = _shared(part, signal.block * signal.description.sample_bytes)
        read = partial(part.band.fetches, start, stop, absurd, run.cache(source))
        held = list(read()) if shared else []

        def work(group: list[int]) -> np.ndarray:
            lent = run.cache(signal).scratch() if threads > 1 else nullcontext(scratch)
            with lent as own:
                fetches = (held or read() for _ in group)
                found = map(partial(task, part), group, fetches, [own] * len(group))
                return np.any(list(found), 0)

        return np.any(list(in_order(work, groups, inner)), 0)

    first = max(span[1] for span in spans)
    damaged = np.zeros(max(min(span[2] for span in spans) - first, 0), bool)
    found = in_order(one_part, spans, threads // inner)
    for (_, start, _), lost in zip(spans, found, strict=True):
        damaged |= lost[first - start :][: len(damaged)]
    if spans[0][0].band.recording is source.problem.recording:
        source.note_whole(run, first, damaged)
    if absurd:
        run.cache(source).note(absurd=max(absurd))
