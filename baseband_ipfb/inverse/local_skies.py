"""The skies for which the default inverse solves, for those who need them without its samples."""

import math
from functools import partial

import numpy as np

from ..kernels.intake import INTERVAL
from ..solvers.block import ChannelTotals
from ..solvers.coloured import Sky
from ..solvers.sky import LEVEL_RUNG, InputModel, estimate_sky, white_level
from ..solvers.spans import steady_spans, stepping
from .problem import Problem

#: Intervals that are read first. If they agree, the rest is taken to be like them.
SAMPLED_INTERVALS = 16
#: The most skies that are told apart, times the number of channels. Each takes work to use.
MOST_CHANNEL_SKIES = 8192
#: Spectra that are read at a time, if all must be; for memory only.
READ_SPECTRA = 4096


def local_skies(
    problem: Problem, n: int, model: InputModel, start: int, stop: int
) -> list[tuple[int, Sky | None]]:
    """Measure the problem's input n between two spectra.

    Returns the first spectrum of each steady span, and its sky, or None if it has no data.
    White skies of nearly the same level are equal, so what is derived from them can be kept.
    """
    inputs = problem.inputs[n : n + 1]
    columns = problem.band.columns
    fetch = partial(problem.recording.fetch, inputs=inputs, columns=columns)
    count = min(SAMPLED_INTERVALS, -(-(stop - start) // INTERVAL))
    firsts = np.linspace(start, max(stop - INTERVAL, start), count).astype(int).tolist()
    spectra = [problem.recording.read(t, t + INTERVAL, inputs, columns) for t in firsts]
    totals = ChannelTotals(1, len(columns), model.noise.limit, (0, count * INTERVAL))
    totals.add(np.vstack(spectra))
    powers = totals.by_interval(0)
    found = [(start, *powers.mean())]
    if stepping(powers).any() or not powers.seen.any():
        totals = ChannelTotals(1, len(columns), model.noise.limit, (start, stop))
        for lo in range(start, stop, READ_SPECTRA):
            span = lo, min(lo + READ_SPECTRA, stop)
            totals.add_range(fetch(*span), *span)
        most = min(max(MOST_CHANNEL_SKIES // len(columns), 8), 64)
        spans = steady_spans(totals, 0, model.noise, fetch, most)
        found = [(int(max(span.start, start)), span.power, span.seen) for span in spans]
    noise = model.noise.unlimited() if totals.beyond[0] else model.noise
    skies = []
    for first, power, seen in found:
        if level := white_level(model, noise, power, seen):
            rung = round(math.log(level) / LEVEL_RUNG)
            power = np.full(len(power), math.exp(rung * LEVEL_RUNG))
        skies.append((first, estimate_sky(model, noise, power, seen)))
    return skies
