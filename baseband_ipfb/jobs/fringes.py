"""Finding each baseline's residual delay and rate, and reporting them."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from tqdm import tqdm

from ..formats import table
from ..formats.hdf5 import HDF5Encoder
from ..recording.chunk import Chunk
from ..recording.description import Description
from ..solvers.fringe import Search, noise_limit
from ..streams.correlate import Correlate
from ..support import clock
from .baseline import Baseline, Ionosphere
from .fringe_table import Fringe, Fringes
from .written import Written

#: Long data are searched in stretches, to limit memory and time. A stretch has at most
#: this many means, and usually at most this many visibilities (64 MiB).
STRETCH_MEANS = 1024
STRETCH_VALUES = 1 << 23
#: A rate needs several means. To have this many, a stretch may grow to this many
#: visibilities (512 MiB).
MEANS_FOR_RATE = 16
LARGEST_STRETCH_VALUES = 1 << 26
#: The chance that noise passes for a fringe, in one pair and band. It sets ``noise_limit``.
FALSE_FRINGE_CHANCE = 1e-3


def find_fringes(
    visibilities: Correlate,
    written: Written | None = None,
    *,
    ionosphere: bool = False,
    progress: bool = False,
) -> Fringes:
    """Find the delay and the rate that are left between each pair of inputs.

    Pairs within a station are skipped, unless there is only one station. Bands that lie far
    apart are searched separately. Long data are searched in stretches, and the strongest
    fringe is given.

    Parameters
    ----------
    visibilities : Correlate
        Its position is neither used nor moved.
    written : optional
        What `write` returned when it wrote all these visibilities as HDF5 or UVH5. They are
        then read from that file, and not computed again.
    ionosphere : bool
        Whether also to fit the difference in DM, of up to 50 TEC units. It takes a wide band
        to tell that from a delay.
    progress : bool
        Whether to show a bar, on a terminal, if the work takes long.

    Returns
    -------
    Fringes

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> feeds = ipfb.Correlate(ipfb.InversePFB('aro.vdif', 'chime'), 4, average=50)
    >>> [fringe] = ipfb.find_fringes(feeds)
    >>> fringe.pair, fringe.delay.unit, fringe.rate.unit
    ((0, 1), Unit("us"), Unit("ns / s"))
    """
    if not isinstance(visibilities, Correlate):
        raise TypeError(
            f"visibilities is a {type(visibilities).__name__}; it must be a Correlate."
        )
    given = visibilities.description
    array = visibilities.signal.array
    sky = given.require_sky("finding fringes")
    step = float(1 / given.rate)  # Seconds in a mean.
    width = given.averaged / step  # Hz in a channel.
    take = _visibility_reader(visibilities, written)
    size = given.ninput * given.width
    for_rate = min(LARGEST_STRETCH_VALUES // size, MEANS_FOR_RATE)
    longest = min(max(STRETCH_VALUES // size, for_rate, 1), STRETCH_MEANS)
    count = -(-given.length // longest)
    ends = [n * given.length // count for n in range(count + 1)]
    groups = array.station if array.stations[1:] else np.arange(len(array.station))
    crossed = np.flatnonzero(np.not_equal(*groups[array.pairs.T]))
    autos = np.flatnonzero(np.equal(*array.pairs.T))
    bands = list(split_bands(sky, width, 0, len(sky)))
    dispersions = {
        band.start: Ionosphere.across(sky[band]) if ionosphere else None
        for band in bands
    }
    bent = array.phase_weights
    best: dict[tuple[int, int], Fringe] = {}  # By band's first channel, and by pair.
    bar = tqdm(
        list(pairwise(ends)),
        "Finding fringes",
        disable=None if progress else True,
        delay=1,
        leave=False,
    )
    for first, last in bar if len(crossed) else ():
        values, lost, _ = take(first, last)
        middle = clock.to_time(given.instant(first) + (last - first) / given.rate / 2)
        for band in bands:
            search = Search(sky[band], width, last - first, step)
            dispersion = dispersions[band.start]
            trials = count * search.cells * (len(dispersion.dms) if dispersion else 1)
            limit = noise_limit(trials, FALSE_FRINGE_CHANCE)
            for n in crossed.tolist():
                i, j = array.pairs[n]
                baseline = Baseline(
                    search,
                    values[:, [n, *autos[[i, j]]], band],
                    1 - lost[:, n, band],  # type: ignore[index]
                    given.averaged,
                    float(array.quantization[n]),
                    1.0 if bent is None else bent[n, band],
                )
                known = best.get((band.start, n))
                if not (
                    peak := baseline.peak(dispersion, known.snr if known else None)
                ):
                    continue
                epoch = visibilities.stations[array.station[j]].start_time
                best[band.start, n] = Fringe(
                    pair=(int(i), int(j)),
                    name=" x ".join(_input_name(visibilities, each) for each in (i, j)),
                    noise_limit=limit,
                    time=middle,
                    **baseline.fields(peak, dispersion, limit, (middle - epoch).sec),
                )
    searched = _describe_search(given, count)
    if reaches := [each.dms[-1] for each in dispersions.values() if each]:
        searched += f" Searched DMs within {min(reaches):.2g} pc/cm³."
    return Fringes([best[key] for key in sorted(best)], searched)


def _describe_search(given: Description, count: int) -> str:
    """Return a sentence on the delays and rates that a search in ``count`` stretches covers."""
    plain = partial(np.format_float_positional, fractional=False, trim="-")
    step = float(1 / given.rate)
    top = given.require_sky("finding fringes")[-1]
    rates = f"rates within {plain(0.5e9 / top / step, 3)} ns/s"
    if given.length == count:
        rates = "no rates, which take several means"
    parts = f", in {count} stretches of {plain(given.length * step / count, 3)} s"
    delays = plain(0.5e6 * step / given.averaged, 4)
    return f"Searched delays within {delays} us, and {rates}{parts * (count > 1)}."


def _visibility_reader(
    stream: Correlate, written: Written | None
) -> Callable[[int, int], Chunk]:
    """Return a function that reads means ``first`` to ``last``, with their missing fractions.

    It reads the file that was ``written``, if there is one, and otherwise the stream.
    """

    def computed(first: int, last: int) -> Chunk:
        position = stream.tell()
        try:
            stream.seek(first)
            values = stream.read(last - first)
            stream.seek(first)
            return Chunk(values, 1 - stream.weights(last - first))
        finally:
            stream.seek(position)

    if written is None:
        return computed
    kind = table.encoders()[written.format][1]
    same = (written.start_time, written.sample_rate) == (
        stream.start_time,
        stream.sample_rate,
    )
    if (
        not issubclass(kind, HDF5Encoder)
        or not same
        or written.shape[0] % stream.shape[0]
    ):
        raise ValueError(
            f"{written.name}: it is not an HDF5 or UVH5 file of all these visibilities. Leave "
            "written out, to have them computed."
        )
    return partial(kind.read_back, written.absolute_path, stream.description)


def split_bands(sky: np.ndarray, width: float, lo: int, hi: int) -> Iterator[slice]:
    """Split channels ``lo`` to ``hi`` at their widest gaps into bands two thirds full or more.

    An emptier band would have several peaks in delay of nearly one height. ``sky`` has the
    channels' rising frequencies, and ``width`` is that of one channel, both in Hz.
    """
    if 3 * (hi - lo) * width >= 2 * (sky[hi - 1] - sky[lo] + width):
        yield slice(lo, hi)
        return
    # Of equal gaps take the middle one, so that a comb does not recurse once for each tooth.
    gaps = np.rint(np.diff(sky[lo:hi]) / width)
    widest = np.flatnonzero(gaps == gaps.max())
    cut = lo + 1 + int(widest[len(widest) // 2])
    yield from split_bands(sky, width, lo, cut)
    yield from split_bands(sky, width, cut, hi)


def _input_name(stream: Correlate, number: int) -> str:
    """Return an input's station and, if that has several, its label or number there."""
    array = stream.signal.array
    station = array.station[number]
    given = array.stations[station]
    own = number - array.station.searchsorted(station)
    labels = [] if given.polarization is None else list(given.polarization)
    label = labels[own] if len(set(labels)) == given.ninput else own
    if not array.stations[1:]:
        return str(label)
    return array.names[station] + f":{label}" * (given.ninput > 1)
