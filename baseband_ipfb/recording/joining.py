"""Recordings made of others: in sequence, or side by side in frequency."""

import pickle
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from ..bank.prior import Samples, Saved
from ..support.progress import counted
from .description import Description
from .picking import picked, sample_index
from .recording import (
    ALL,
    MISSING,
    Decoder,
    FormatError,
    Recording,
    caution,
    check_span,
)

F = TypeVar("F")
T = TypeVar("T")

#: Files that are pickled together.
GROUP = 256
#: A dispersion sweep can be far longer than what a dump keeps of each channel. So when its
#: span is checked, a dump counts as having at least so many spectra.
LEAST_DUMP = 2**17
#: What all the files of one recording must agree on.
SHARED = ("format", "input_shape", "rate", "bps", "sideband")
#: And what those that follow each other in time must, too.
SAME_CHANNELS = (
    *("nchan", "frequency", "backend.bins", "backend.nfft"),
    *("backend.gain", "backend.pfb", "backend.phi"),
)


def in_sequence(parts: Sequence[Recording], overlap: int = 0) -> Recording:
    """Join files in the order of their time stamps. What lies between them is missing.

    Each may share up to ``overlap`` spectra with the next.
    """
    if len(parts) == 1:
        return parts[0]
    parts = sorted(parts, key=lambda part: part.description.start)
    whole, offsets, ends = _joined(parts, SHARED + SAME_CHANNELS)
    for i in range(1, len(parts)):
        shared = ends[i - 1] - offsets[i]
        if shared > overlap or offsets[i] == offsets[i - 1]:
            raise FormatError(
                parts[i].description.name,
                f"it overlaps {parts[i - 1].description.name} by {shared} "
                "spectra. List each stretch of time once.",
            )
    check_span(_stray(parts, offsets, ends), whole.length, int((ends - offsets).sum()))
    sequence = InSequence(Parts(parts), offsets, ends)
    saved = _saved_in_sequence(parts, offsets)
    return Recording(whole, sequence.fetch, parts[0].conjugate, saved)


def in_band(parts: Sequence[Recording], overlap: int = 0) -> Recording:
    """Join files in time and, if they hold different shares of a band, in frequency.

    The shares may be interleaved: the whole has its channels in the order of their bins.
    """
    shares: dict[float | None, list[Recording]] = {}
    for part in parts:
        sky = part.description.frequency
        shares.setdefault(None if sky is None else float(sky[0]), []).append(part)
    if len(shares) == 1 or None in shares:
        return in_sequence(parts, overlap)
    first = parts[0].description
    order = sorted(shares, key=lambda sky: first.sideband * (sky or 0))
    nodes = [in_sequence(shares[sky], overlap) for sky in order]
    whole = side_by_side(nodes)
    described = [node.description for node in nodes]
    skies = [each.require_sky("joining") for each in described]
    rate = float(first.rate)
    # Of two shares that do not fit, blame the one whose grid fewer files have.
    places = [round((sky[0] - skies[0][0]) / rate % 1, 1) % 1 for sky in skies]
    votes = Counter(np.repeat(places, [len(each.paths) for each in described]).tolist())
    frequency = np.concatenate(skies)
    rising = np.argsort(first.sideband * frequency, kind="stable")
    owners = np.repeat(range(len(nodes)), [len(sky) for sky in skies])[rising]
    steps = first.sideband * np.diff(frequency[rising]) / rate
    for seam in np.flatnonzero(np.diff(owners)):
        if steps[seam] < 0.5 or abs(steps[seam] - round(steps[seam])) > 0.02:
            pair = sorted(owners[seam : seam + 2], reverse=True)
            odd, other = sorted(pair, key=lambda k: votes[places[k]])
            raise FormatError(
                described[odd].name,
                f"its frequency, from {skies[odd][0] / 1e6} MHz, does not continue the grid of "
                f"channels of {described[other].name}, from {skies[other][0] / 1e6} MHz. "
                "Open them apart.",
            )
    numbered = [
        each.backend.bins for each in described if each.backend.bins is not None
    ]
    bins = np.concatenate(numbered) if len(numbered) == len(nodes) else None
    backend = replace(first.backend, bins=bins)
    whole = whole.described(frequency=frequency, backend=backend)
    return picked(whole, sample_index(whole.description.sample_shape)[..., rising])


def side_by_side(parts: Sequence[Recording], ragged: int = 0) -> Recording:
    """Join recordings of neighbouring channels. Where one has no data, they are missing.

    But up to ``ragged`` spectra at either end are left out, unless all have them.
    Dumps that follow a sweep, whose channels have their own ``spans``, need not overlap in time.
    """
    if len(parts) == 1:
        return parts[0]
    whole, offsets, ends = _joined(parts, SHARED)
    order = np.argsort(offsets)
    dumps = all(part.spans is not None for part in parts)
    if dumps:
        stored = max(int((ends - offsets).sum()), LEAST_DUMP)
        check_span(_stray(parts, offsets, ends), whole.length, stored)
    elif (offsets[order][1:] >= np.maximum.accumulate(ends[order])[:-1]).any():
        raise FormatError(
            _stray(parts, offsets, ends),
            "the shares of the band have no time in common.",
        )
    first, last = int(offsets.max()), int(ends.min())
    first = first if first <= ragged and first < last else 0
    last = last if whole.length - last <= ragged and first < last else whole.length
    notes = whole.notes
    if last - first < whole.length:
        notes += (
            caution(
                whole.name,
                f"left out {first} spectra at the start and {whole.length - last} at "
                "the end, which not every port has.",
            ),
        )
    edges = np.cumsum([0, *(part.description.width for part in parts)])
    band = SideBySide([_as_stored(part) for part in parts], offsets - first, edges)
    whole = replace(whole.between(first, last), nchan=int(edges[-1]), notes=notes)
    spans = [part.stored + at for part, at in zip(parts, band.offsets, strict=True)]
    return Recording(
        whole,
        band.fetch,
        parts[0].conjugate,
        spans=np.vstack(spans).clip(0, whole.length) if dumps else None,
        by_channel=all(part.by_channel for part in parts),
    )


def stretch(whole: Recording, first: int, last: int) -> Recording:
    """Return part of a recording's time."""
    later = InSequence(
        [_as_stored(whole)], np.array([-first]), np.array([last - first])
    )
    return Recording(
        whole.description.between(first, last), later.fetch, whole.conjugate
    )


def readable(files: Collection[F], read: Callable[[F], T]) -> list[T]:
    """Read each file. Leave out, with a warning, those that fail, unless all do."""
    results, faults = [], []
    for file in counted(files, "Opening"):
        try:
            results.append(read(file))
        except FormatError as fault:
            faults.append(fault)
    if not results:
        raise faults[0]
    for name, cause in (fault.args for fault in faults):
        caution(name, f"left out as damaged, since {cause}")
    return results


def odd_one_out(values: Sequence) -> tuple[int, int]:
    """Return the index of the commonest value, and of the first other if there is one."""
    kinds: list[list[int]] = []
    for i, value in enumerate(values):
        for kind in kinds:
            if _equal(values[kind[0]], value):
                kind.append(i)
                break
        else:
            kinds.append([i])
    usual, *others = sorted(kinds, key=len, reverse=True)
    return usual[0], (others or [usual])[0][0]


def _equal(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return one is other or np.array_equal(one, other)
    return one is other or one == other


def require_same(parts: Sequence[Recording], what: str, values: Sequence) -> None:
    """Raise unless the parts have equal ``values``, one for each, and name a stray."""
    usual, odd = odd_one_out(values)
    if odd != usual:
        shown = (
            "" if np.ndim(values[odd]) else f" ({values[odd]} against {values[usual]})"
        )
        raise FormatError(
            parts[odd].description.name,
            f"it differs from {parts[usual].description.name} in {what}{shown}. "
            "Open them apart.",
        )


def _stray(parts: Sequence[Recording], offsets: np.ndarray, ends: np.ndarray) -> str:
    """Name the file beside the widest gap in time, on the side that has fewer; or both."""
    order = np.argsort(offsets)
    cut = int(np.argmax(offsets[order][1:] - ends[order][:-1])) + 1
    before, after = (parts[i].description.name for i in order[cut - 1 : cut + 1])
    if 2 * cut == len(parts):
        return f"{before} and {after}"
    return before if 2 * cut < len(parts) else after


def _as_stored(part: Recording) -> Recording:
    """The whole is conjugated, so its parts are not."""
    return replace(part, conjugate=False) if part.conjugate else part


def _joined(
    parts: Sequence[Recording], shared: tuple[str, ...]
) -> tuple[Description, np.ndarray, np.ndarray]:
    """Describe the span of all parts, and return where in it each starts and ends."""
    descriptions = [part.description for part in parts]
    for key in shared:
        values = list(map(attrgetter(key), descriptions))
        require_same(parts, key.rpartition(".")[2], values)
    require_same(parts, "conjugation", [part.conjugate for part in parts])
    first = descriptions[0]
    notes = _check_labels(descriptions)
    start = min(each.start for each in descriptions)
    spectra = [(each.start - start) * first.rate for each in descriptions]
    parts_of = [
        round(n.numerator % n.denominator / n.denominator, 3) % 1 for n in spectra
    ]
    usual = spectra[odd_one_out(parts_of)[0]]
    for each, offset in zip(descriptions, spectra, strict=True):
        apart = offset - usual
        if apart.denominator > 1 and abs(apart - round(apart)) > max(
            1e-6, 1e-10 * first.rate
        ):
            raise FormatError(
                each.name,
                f"it starts {float(apart):.4f} spectra after "
                f"{descriptions[spectra.index(usual)].name}, which is not a whole number. "
                "Open them apart.",
            )
    offsets = [round(offset) for offset in spectra]
    ends = np.add(offsets, [each.length for each in descriptions])
    paths = tuple(dict.fromkeys(p for each in descriptions for p in each.paths))
    whole = replace(
        first,
        name=f"{paths[0].name} and {len(paths) - 1} more" if paths[1:] else first.name,
        paths=paths,
        start=start,
        length=int(ends.max()),
        notes=tuple(dict.fromkeys(n for each in descriptions for n in each.notes))
        + notes,
    )
    return whole, np.array(offsets), ends


def _check_labels(descriptions: Sequence[Description]) -> tuple[str, ...]:
    """Warn of a file from another observation."""
    labels = [
        f"{each.labels.source} at {each.labels.telescope}, with feeds {each.feeds[:2] or None}"
        + "".join(f", less {what}" for what in each.processing.removed())
        for each in descriptions
    ]
    usual, odd = odd_one_out(labels)
    if odd == usual:
        return ()
    message = (
        f"it is of {labels[odd]}, but {descriptions[usual].name} is of {labels[usual]}. They "
        f"are joined, with the labels of {descriptions[0].name}."
    )
    return (caution(descriptions[odd].name, message),)


class Parts:
    """The files of a sequence. They pickle in compressed groups, since they are much alike.

    Another process then unpacks only the groups that it reads.
    """

    def __init__(self, parts: Sequence[Recording]) -> None:
        self.groups: list[Sequence[Recording] | bytes] = [
            parts[lo : lo + GROUP] for lo in range(0, len(parts), GROUP)
        ]

    def __getitem__(self, index: int) -> Recording:
        if isinstance(group := self.groups[index // GROUP], bytes):
            group = self.groups[index // GROUP] = pickle.loads(zlib.decompress(group))
        return _as_stored(group[index % GROUP])

    def __getstate__(self) -> dict[str, object]:
        return {"groups": [self._packed(group) for group in self.groups]}

    def _packed(
        self, group: Sequence[Recording] | bytes
    ) -> Sequence[Recording] | bytes:
        if isinstance(group, bytes):
            return group
        bare = [part.described(header0=None, paths=(), notes=()) for part in group]
        try:
            return zlib.compress(pickle.dumps(bare))
        except (
            pickle.PicklingError,
            AttributeError,
        ):  # Dask's pickler may still manage.
            return bare


@dataclass(frozen=True, eq=False)
class InSequence:
    """Part i holds the spectra from ``offsets[i]`` to ``ends[i]``."""

    parts: Parts | list[Recording]
    offsets: np.ndarray
    ends: np.ndarray

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        pieces = []
        for i in np.flatnonzero((self.offsets < stop) & (self.ends > start)):
            lo, hi = int(self.offsets[i]), int(self.ends[i])
            inner = self.parts[int(i)].fetch(start, stop, inputs, columns, lo)
            pieces.append((lo, hi, inner))
        if len(pieces) == 1:
            return inner

        def decode(t: int, out: np.ndarray, which: slice = ALL) -> None:
            touching = [f for lo, hi, f in pieces if lo < t + len(out) and hi > t]
            if not touching:
                out[...] = MISSING
            for inner in touching[:1]:
                inner(t, out, which)
            for inner in touching[1:]:
                piece = np.empty_like(out)
                inner(t, piece, which)
                np.copyto(out, piece, where=~np.isnan(piece))

        return decode


@dataclass(frozen=True, eq=False)
class SideBySide:
    """Part i starts at ``offsets[i]``, and has channels ``edges[i]`` to ``edges[i + 1]``."""

    parts: list[Recording]
    offsets: np.ndarray
    edges: np.ndarray

    def fetch(
        self, start: int, stop: int, inputs: np.ndarray, columns: np.ndarray
    ) -> Decoder:
        owners = np.searchsorted(self.edges, columns, "right") - 1
        pieces = []
        for i in np.unique(owners):
            places = np.flatnonzero(owners == i)
            own = columns[places] - self.edges[i]
            inner = self.parts[i].fetch(start, stop, inputs, own, int(self.offsets[i]))
            pieces.append((places, inner))

        def decode(t: int, out: np.ndarray, which: slice = ALL) -> None:
            for places, inner in pieces:
                piece = np.empty((*out.shape[:2], len(places)), np.complex64)
                inner(t, piece, which)
                if np.ptp(places) == len(places) - 1:  # A slice is much faster.
                    out[..., places[0] : places[-1] + 1] = piece
                else:
                    out[..., places] = piece

        return decode


@dataclass(frozen=True, eq=False)
class SavedInSequence:
    """The saved samples of several files: each supply, with its first and last frame."""

    mask: np.ndarray
    noise: float
    parts: list[tuple[Saved, int, int]]

    def samples(self, first: int, last: int) -> Samples:
        pieces = [self.parts[0][0].samples(0, 0)]
        for saved, begin, end in self.parts:
            lo, hi = max(first, begin), min(last, end)
            if lo < hi:
                frames, paths, values = saved.samples(lo - begin, hi - begin)
                pieces.append(Samples(frames + begin, paths, values))
        frames, paths, values = map(np.concatenate, zip(*pieces, strict=True))
        # Files whose spectra adjoin both save the frames between them. Keep one of each
        # sample, and a sound one if there is any.
        place = frames * self.mask.shape[1] + paths
        order = np.lexsort((np.isnan(values).any(1), place))
        kept = order[np.unique(place[order], return_index=True)[1]]
        return Samples(frames[kept], paths[kept], values[kept])


def _saved_in_sequence(parts: Sequence[Recording], offsets: np.ndarray) -> Saved | None:
    masks = [part.saved.mask if part.saved else np.zeros(0) for part in parts]
    require_same(parts, "which samples it saves", masks)
    supplies = []
    for part, offset in zip(parts, offsets.tolist(), strict=True):
        if part.saved and (pfb := part.description.backend.pfb):
            frames = part.description.length + pfb.ntap - 1
            supplies.append((part.saved, offset, offset + frames))
    if not supplies:
        return None
    return SavedInSequence(supplies[0][0].mask, supplies[0][0].noise, supplies)
