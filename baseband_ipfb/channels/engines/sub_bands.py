"""What the engines share that make new channels straight from the recorded ones."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...kernels.scratch import Scratch
from ...recording.screening import Absurd
from ...runtime.threads import Footprint, in_order
from ..new_channels import NewChannels
from .engine import Engine, Inspected, Resources

if TYPE_CHECKING:  # It loads Numba, which opening a file does not need.
    from ...inverse.sub_bands import SpectraPiece, SubBand

#: The most bytes in the rows of one sub-band, unless its skirts alone need more.
ROWS_BYTES = 200 << 20
#: Values of one input that make a block worth its overheads.
WORTHWHILE = 1 << 21
#: Bytes up to which threads take a block each, and beyond which they share one.
UNSHARED_BYTES = 768 << 20


class Part(NamedTuple):
    """Some new channels, their sub-band, and how many recorded spectra a block needs."""

    channels: slice
    band: "SubBand"
    length: int


class PartSpan(NamedTuple):
    """A part, and the recorded spectra that it reads for one block."""

    part: Part
    start: int
    stop: int


#: ``task(part, input, pieces, scratch)`` fills the part's channels for that input from the
#: pieces of its span. It returns the fraction that each recorded spectrum lacks.
Task = Callable[[Part, int, Iterable["SpectraPiece"], Scratch], np.ndarray]


def divide(
    channels: NewChannels,
    reach: float,
    length: Callable[[slice], int],
    fraction: float = 1,
) -> list[Part]:
    """Cut new channels into runs of adjacent ones, and halve those until they fit in memory.

    Parameters
    ----------
    reach : float
        How far from its centre a channel responds to the sky, in new channels.
    length : callable
        Gives the number of recorded spectra that a block of some channels needs.
    fraction : float
        How much of `ROWS_BYTES` a part may take.
    """
    margin = reach / float(channels.factor)

    def parts(some: slice) -> Iterator[Part]:
        low, high = channels.centres_of([some.start, some.stop - 1])
        band = channels.strategy.sub_band(low - margin, high + margin + 1e-9)
        count = length(some)
        middle = (some.start + some.stop) // 2
        mostly_skirt = 4 * (high - low) < band.nrow
        if 8 * band.nrow * count <= fraction * ROWS_BYTES or mostly_skirt:
            yield Part(some, band, count)
        else:
            yield from parts(slice(some.start, middle))
            yield from parts(slice(middle, some.stop))

    return [part for run in channels.runs for part in parts(run)]


def footprint(engine: Engine, parts: list[Part], tables: int = 0) -> Footprint:
    """Return the memory for a block from these parts, with any bytes of ``tables``."""
    spectra = engine.plan.description
    block = engine.block * spectra.sample_bytes
    work = max(8 * (part.band.nrow + 16) * part.length for part in parts)
    # Each channel has a number and a frequency, and its power must go somewhere.
    tables += 12 * spectra.width
    held = block + block // 4 + max(held_bytes(engine, part) for part in parts)
    shared = 3 * held + 2 * work + tables > UNSHARED_BYTES
    return Footprint(held, work, spectra.ninput if shared else 1, tables)


def each_part(
    engine: Engine,
    resources: Resources,
    spans: list[PartSpan],
    task: Task,
    together: bool = False,
) -> Inspected | None:
    """Do a task for each input of each part, on the threads that are allowed.

    If ``together``, a part's inputs come one after the other, with the same work space.
    Returns what all parts saw of gaps, unless they read along a sweep.
    """
    channels = engine.plan.channels
    notes = resources.run.cache(channels.strategy)
    absurd = list[Absurd]()
    inputs = range(engine.plan.description.ninput)
    groups = [list(inputs)] if together else [[n] for n in inputs]
    inner = min(resources.threads, len(groups))

    def one_part(span: PartSpan) -> np.ndarray:
        part, start, stop = span
        read = partial(part.band.fetches, start, stop, absurd, notes)
        # Threads that have an input each would wait longer for one reading than for their own.
        apart = 1 < inner == len(groups) and not part.band.recording.by_channel
        held = list(read()) if held_bytes(engine, part) and not apart else []

        def one_group(group: list[int]) -> np.ndarray:
            alone = resources.threads == 1
            with nullcontext(resources.scratch) if alone else resources.lend() as own:
                return np.any([task(part, n, held or read(), own) for n in group], 0)

        return np.any(list(in_order(one_group, groups, inner)), 0)

    first = max(span.start for span in spans)
    damaged = np.zeros(max(min(span.stop for span in spans) - first, 0), bool)
    found = in_order(one_part, spans, resources.threads // inner)
    for span, lost in zip(spans, found, strict=True):
        damaged |= lost[first - span.start :][: len(damaged)]
    if absurd:
        notes.note(absurd=max(absurd))
    return None if engine.plan.sweep else Inspected(first, damaged)


def held_bytes(engine: Engine, part: Part) -> int:
    """Return the bytes of a part's file if they are held for all its inputs, and else 0."""
    spectra = engine.plan.description
    raw = part.length * part.band.recording.fetched_bytes(len(part.band.channels))
    # With many inputs, reading the file again for each would cost more than the memory.
    block = engine.block * spectra.sample_bytes * (spectra.ninput > 2)
    return raw if raw <= max(block, ROWS_BYTES) else 0
