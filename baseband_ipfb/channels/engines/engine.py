"""What an engine is: one way to compute the spectra of a plan, and its cost."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from ...kernels.scratch import Scratch
from ...runtime.runner import Runner
from ...runtime.threads import Footprint
from ...signals.signal import Signal
from ...support.values import Value, derived
from ..plan import Plan


class Resources(NamedTuple):
    """What an engine may use to compute one block."""

    run: Runner
    #: The threads that may share the block.
    threads: int
    #: The calling thread's work space, and a context that lends another thread its own.
    scratch: Scratch
    lend: Callable[[], AbstractContextManager[Scratch]]


class Inspected(NamedTuple):
    """Recorded spectra that an engine read, which need not be searched for gaps again."""

    first: int
    #: For each from ``first`` on, whether it lacks anything.
    damaged: np.ndarray


class Engine(Value):
    """Computes the spectra that ``plan`` describes, without a fill value or a gain for each.

    A subclass defines `block`, `footprint` and `compute`.
    """

    plan: Plan

    @derived
    def block(self) -> int:
        """The spectra that one call of `compute` gives."""
        raise NotImplementedError

    @derived
    def footprint(self) -> Footprint:
        """The memory that a block and a thread's work space take."""
        raise NotImplementedError

    def compute(
        self, resources: Resources, start: int, out: np.ndarray
    ) -> Inspected | None:
        """Fill ``out``, complex64 ``(n, ninput, nchan)``, with the block from ``start`` on."""
        raise NotImplementedError

    @property
    def sources(self) -> Sequence[Signal]:
        """The signals whose samples the engine reads; none if it reads the recording."""
        return ()

    @property
    def required(self) -> int:
        """The bytes of its largest arrays, if they are so many that the user must allow them."""
        return 0

    def tiles(self, run: Runner, start: int, stop: int) -> Iterator[np.ndarray] | None:
        """Return a range in small parts, if that is faster than filling whole blocks."""
        return None


def spectrum_memory(length: int, complex_data: bool) -> tuple[int, int]:
    """Return the bytes of work space, with the result, and of tables for a timestream's FFT."""
    from ...kernels.simd.fft import fft_memory

    if complex_data:
        work, tables = fft_memory(length)
        return work + 8 * length, tables
    # It is the FFT of half as many pairs, which are then untangled into another array.
    work, tables = fft_memory(max(length // 2, 1))
    return work + 8 * length, tables + 4 * length
