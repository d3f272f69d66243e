"""UVH5, pyuvdata's format for visibilities. It makes the header, and we fill in the values."""

import io
import re
import unicodedata
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import astropy.units as u
import numpy as np

from ..recording.antennas import listed_sites
from ..recording.chunk import Chunk
from ..recording.description import Array, Description
from ..recording.labels import FEEDS
from ..recording.position import Coordinates, Position
from ..recording.targets import DistantSource
from ..support import clock
from ..support.arguments import extra
from ..support.earth import offline
from .format import Format
from .hdf5 import HDF5Encoder, chunks_of, opened, reserve
from .reading.hdf5 import open_to_read
from .writing.encoder import Losses, Tally

if TYPE_CHECKING:
    from astropy.coordinates import EarthLocation

#: The header's tables that have a row for each time and baseline.
ROWS = (
    *("time_array", "lst_array", "integration_time", "uvw_array"),
    *("ant_1_array", "ant_2_array", "phase_center_id_array"),
    *("phase_center_app_ra", "phase_center_app_dec", "phase_center_frame_pa"),
)
#: Rows of them that are made at a time.
SLAB = 1 << 14
#: Seconds in the shortest mean. Times are Julian dates, in steps of 40 µs.
SHORTEST = 1e-4
#: Seconds between the places of a moving source. A satellite moves by up to 1° in one.
EPHEMERIS_STEP = 1.0
#: The feeds of each product, in the order of pyuvdata's numbers.
PRODUCTS = {"X": "XX YY XY YX", "L": "RR LL RL LR"}
#: Characters of an antenna's name that UVFITS keeps.
UVFITS_NAME = 8


class Baselines:
    """Where the pairs of inputs go among baselines and products of feeds.

    Each antenna has the same number of inputs, which follow each other.

    Attributes
    ----------
    antennas : int ndarray, shape (nbaseline, 2)
    feeds, products : list of str
    pair, reversed : ndarray, shape (nbaseline, nproduct)
        The pair that each one comes from, and whether its inputs are the other way round.
    """

    def __init__(self, array: Array, count: int) -> None:
        inputs = [each.ninput for each in array.stations]
        each, rest = divmod(sum(inputs), count or sum(inputs) + 1)
        if rest or each > 2 or any(n % each for n in inputs):
            raise ValueError(
                f"The stations have {', '.join(map(str, inputs))} inputs, and there are "
                f"positions for {count} antennas. In UVH5 all antennas have one feed, or all "
                "have two: give a position for each antenna, or choose inputs with subset."
            )
        letters = "".join(
            station.feeds or FEEDS["linear"][:each] * (station.ninput // each)
            for station in array.stations
        )
        own = [letters[n : n + each] for n in range(0, len(letters), each)]
        self.feeds = sorted(set(letters))
        order = PRODUCTS["X" if letters[0] in FEEDS["linear"] else "L"].split()
        self.products = [name for name in order if set(name) <= set(letters)]
        if (
            any(sorted(one) != self.feeds for one in own)
            or len(self.products) != each**2
        ):
            raise ValueError(
                f"The antennas' feeds are {', '.join(own)}. In UVH5 all have the same: X and Y, "
                "L and R, or one of those. Open the stations with subset or polarization."
            )
        self.antennas = np.transpose(np.triu_indices(count))
        inputs_of = np.array(
            [
                [
                    [each * n + own[n].index(name[k]) for name in self.products]
                    for n in side
                ]
                for k, side in enumerate(self.antennas.T)
            ]
        )
        numbers = np.zeros((len(letters), len(letters)), int)
        numbers[*array.pairs.T] = range(len(array.pairs))
        self.pair = numbers[inputs_of.min(0), inputs_of.max(0)]
        self.reversed = inputs_of[0] > inputs_of[1]

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """Turn ``(n, npair, nchan)`` into the file's ``(n·nbaseline, nchan, nproduct)``."""
        taken = values[:, self.pair]
        if np.iscomplexobj(taken):
            # pyuvdata's phase is +2π·(r₂ − r₁)·s/λ for a source towards s; ours is minus that.
            np.conjugate(taken, out=taken, where=~self.reversed[..., None])
        return taken.swapaxes(2, 3).reshape(-1, values.shape[2], len(self.products))

    def restored(self, rows: np.ndarray) -> np.ndarray:
        """Undo `arranged`."""
        values = rows.reshape(-1, len(self.pair), *rows.shape[1:]).swapaxes(2, 3)
        out = np.empty((len(values), self.pair.max() + 1, rows.shape[1]), rows.dtype)
        out[:, self.pair[~self.reversed]] = values[:, ~self.reversed].conj()
        return out


class UVH5Encoder(HDF5Encoder):
    """A record is one mean: all baselines, channels and products.

    Parameters
    ----------
    positions : list of `~astropy.coordinates.EarthLocation`, optional
        One for each antenna; by default those that the correlator had. Without any, or for
        None, a station is one antenna, where its header or its telescope's name says.
    phase_centre : coordinates or 'none', optional
        The source whose geometric delay was part of ``delay``; ``'none'`` if that held only
        clocks and cables. By default the source that was tracked.
    """

    def __init__(
        self,
        given: Description,
        *,
        positions: "Sequence[EarthLocation | None] | None" = None,
        phase_centre: "Coordinates | None" = None,
    ) -> None:
        if given.array is None:
            raise ValueError(
                f"{given.name}: UVH5 holds visibilities. Make them with Correlate, or with "
                "ipfb correlate."
            )
        if 1 / given.rate < SHORTEST:
            raise ValueError(
                f"{given.name}: its means last {float(1e6 / given.rate):.3g} us, and UVH5 cannot "
                f"tell times apart under {1e6 * SHORTEST:g} us. Average more, or write HDF5."
            )
        given.require_sky("UVH5")
        super().__init__(given)
        self.holes = (
            "nsamples has the share that is there, and means with none are flagged"
        )
        self.array, self.sites = given.array, _sites(given.array, positions)
        self.baselines = Baselines(self.array, len(self.sites))
        #: The station of each antenna.
        self.stations = self.array.station[:: len(self.baselines.feeds)]
        self.names = _antenna_names(self.array, self.stations)
        self.record_bytes = 8 * self.baselines.pair.size * given.width
        self.declared = phase_centre is not None or self.array.accounted
        self.centre = self.array.target
        if phase_centre is not None and self.centre:
            raise ValueError(
                "phase_centre is not needed, since track sets it. Leave it out."
            )
        if phase_centre is not None and str(phase_centre).lower() != "none":
            self.centre = DistantSource(Position.from_user(phase_centre))
            if not any(self.array.delays):
                raise ValueError(
                    "phase_centre names the source that delay has followed, but no delay was "
                    "removed. Leave it out, and turn the phases with pyuvdata's phase."
                )

    @property
    def shape(self) -> tuple[int, ...]:
        nbaseline, nproduct = self.baselines.pair.shape
        return self.count * nbaseline, self.given.width, nproduct

    @property
    def windows(self) -> np.ndarray:
        """The spectral window of each channel. Each is a run of adjacent channels."""
        given, sky = self.given, self.given.require_sky("UVH5")
        width = float(given.rate * given.averaged)
        return np.cumsum(np.diff(sky, prepend=sky[0]) > 1.5 * width)

    def cautions(self) -> list[str]:
        found = []
        if np.ptp(sizes := np.bincount(self.windows)):
            found.append(
                f"its spectral windows have {', '.join(map(str, sizes))} channels, and UVFITS "
                "needs the same number in each. To convert it, select one window at a time in "
                "pyuvdata, or correlate each band apart."
            )
        if not _distinct_in_uvfits(self.names):
            found.append(
                f"UVFITS keeps {UVFITS_NAME} characters of an antenna's name, which do not tell "
                f"{', '.join(self.names)} apart. To convert it, give shorter names."
            )
        if any(self.array.delays) and not self.declared:
            found.append(
                "the file says that its phases are unprojected, which is true only if delay "
                "holds no geometry. Give phase_centre: the source that it follows, or 'none'."
            )
        if not all(each.feeds for each in self.array.stations):
            found.append(
                "the feeds are not labelled, so the file calls an antenna's first X and any "
                "second Y. Pass polarization when opening, such as ['X', 'Y'] or ['L', 'R']."
            )
        return found

    def begin(self, path: Path) -> int:
        nbaseline, nrow = len(self.baselines.pair), self.shape[0]
        size = max(SLAB // nbaseline, 1)
        with offline(), _MemoryFile() as image:
            self._metadata(0, 1).initialize_uvh5_file(image)
            path.write_bytes(image.getvalue())
        # It holds all times in memory, so its tables are made again, a few times at once.
        with offline(), opened(path) as file:
            header = file["Header"]
            header["Ntimes"][()], header["Nblts"][()] = self.count, nrow
            for name in ROWS:
                short = header.pop(name)
                header.create_dataset(name, (nrow, *short.shape[1:]), short.dtype)
            for lo in range(0, self.count, size):
                part = self._metadata(lo, min(lo + size, self.count))
                for name in ROWS:
                    header[name][lo * nbaseline : (lo + size) * nbaseline] = getattr(
                        part, name
                    )
            del file["Data"]
            data, chunks = file.create_group("Data"), chunks_of(self.shape)
            data.create_dataset("flags", self.shape, bool, chunks=chunks)
            data.create_dataset(
                "nsamples", self.shape, "f4", chunks=chunks, fillvalue=1
            )
            self._add_corrections(file, self.array)
            return reserve(data, "visdata", self.shape, np.complex64)

    def _metadata(self, first: int, last: int) -> Any:
        """Return pyuvdata's description of these means."""
        given, sky = self.given, self.given.require_sky("UVH5")
        width, seconds = float(given.rate * given.averaged), float(1 / given.rate)
        middles = (
            clock.to_time(given.start) + (np.arange(first, last) + 0.5) * seconds * u.s
        )
        with warnings.catch_warnings():
            # It is said of any new phased object, though this has no values to adjust.
            warnings.filterwarnings("ignore", "Recalculating uvw_array")
            made = extra("pyuvdata", "uvh5").UVData.new(
                telescope=self._telescope(),
                update_telescope_from_known=False,
                times=middles.utc.jd,
                integration_time=seconds,
                antpairs=self.baselines.antennas,
                do_blt_outer=True,
                time_axis_faster_than_bls=False,
                freq_array=sky,
                channel_width=width,
                flex_spw_id_array=self.windows,
                polarization_array=[name.lower() for name in self.baselines.products],
                phase_center_catalog={0: self._catalog},
                extra_keywords=given.processing_cards(),
                check_kw={"run_check_acceptability": False},
            )
        made.history = _ascii(self._history())
        return made

    @cached_property
    def _catalog(self) -> dict[str, Any]:
        """The phase centre as pyuvdata describes it; an ephemeris if it moves."""
        given = self.given
        if not self.centre:
            return {"cat_name": "unprojected", "cat_type": "unprojected"}
        centre: dict[str, Any] = {
            "cat_name": _ascii(given.labels.source or "unknown"),
            "cat_type": "sidereal",
            "cat_frame": "icrs",
            "cat_epoch": 2000.0,
        }
        if self.centre.position:
            ra, dec = np.radians(self.centre.position)
        else:
            seconds = float(given.stop - given.start)
            steps = np.arange(-2, seconds / EPHEMERIS_STEP + 3) * EPHEMERIS_STEP
            times = clock.to_time(given.start) + steps * u.s
            ra, dec = np.radians(self.centre.seen_from(times, self.sites[0])).T
            centre |= {"cat_type": "ephem", "cat_times": times.utc.jd}
            ra = np.unwrap(ra)
        return centre | {"cat_lon": ra, "cat_lat": dec}

    def _telescope(self) -> Any:
        from astropy.coordinates import EarthLocation

        array, count, feeds = self.array, len(self.sites), self.baselines.feeds
        turned = np.array([array.stations[n].labels.feed_angle for n in self.stations])
        return extra("pyuvdata", "uvh5").Telescope.new(
            name=_ascii(self.given.labels.telescope or "+".join(array.names)),
            instrument=self.given.format,
            location=EarthLocation.from_geocentric(*self.sites[0], unit=u.m),
            antenna_positions=self.sites - self.sites[0],
            antenna_names=self.names,
            antenna_numbers=list(range(count)),
            feed_array=np.tile([feed.lower() for feed in feeds], (count, 1)),
            feed_angle=np.radians(
                turned[:, None] + [90 * (feed == "Y") for feed in feeds]
            ),
            mount_type="other",
            update_from_known=False,
        )

    def _history(self) -> str:
        given, array = self.given, self.array
        text = "Correlated by baseband_ipfb, from inverted filter bank recordings. "
        if array.kept is not None:
            text += (
                "Products of two inputs were divided by the coherence that quantization leaves, "
                "which the dataset /quantization has for each pair of stations. "
            )
        if not any(array.delays):
            return f"{text}No delay was removed."
        first, last = array.removed(
            given.start, np.array([0, float(given.length / given.rate)])
        )
        lines = (
            f"{name}: {1e6 * a:.6f} to {1e6 * b:.6f} us"
            for name, a, b in zip(array.names, first, last, strict=True)
        )
        meaning = (
            f"They {'were said to ' * (not array.target)}include the geometric delay towards "
            "the phase centre."
            if self.centre
            else "They are taken to be clocks and cables. If they include any geometric delay, "
            "the phases are not unprojected."
        )
        return (
            f"{text}These delays, from start to end, were removed in time and in phase: "
            f"{'; '.join(lines)}. The dataset /delay has them for each time, in s. {meaning}"
        )

    def add_tables(self, path: Path, lookup: object) -> None:
        """It has room for none."""

    def encode(self, first: int, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        values, tally = super().encode(first, chunk)
        return self.baselines.arranged(values), tally

    def add_losses(self, path: Path, losses: Losses) -> None:
        nbaseline = len(self.baselines.pair)
        with opened(path) as file:
            samples, flags = file["Data/nsamples"], file["Data/flags"]
            for lo, weight in self._weights(losses, -(-samples.chunks[0] // nbaseline)):
                rows = slice(lo * nbaseline, (lo + len(weight)) * nbaseline)
                samples[rows] = shares = self.baselines.arranged(weight)
                if not shares.all():
                    flags[rows] = shares == 0

    @staticmethod
    def read_back(path: Path, given: Description, first: int, last: int) -> Chunk:
        with open_to_read(path) as file:
            baselines = Baselines(
                cast(Array, given.array), file["Header/Nants_data"][()]
            )
            rows = slice(first * len(baselines.pair), last * len(baselines.pair))
            values, weights = (
                baselines.restored(file["Data"][name][rows])
                for name in ("visdata", "nsamples")
            )
        return Chunk(values, 1 - weights)


class _MemoryFile(io.BytesIO):
    """A file in memory, which passes for a name that is not yet in use.

    On disk, pyuvdata would need file locks, and would crash if the disk were full.
    """

    def __fspath__(self) -> str:
        return ""


def _antenna_names(array: Array, stations: np.ndarray) -> list[str]:
    """Return names for the antennas of these stations.

    Names that end in a hyphen and a number are shortened before it, if UVFITS needs that.
    """
    names = [_ascii(array.names[station]) for station in stations]
    if len(names) > len(array.names):
        names = [f"{name}-{n}" for n, name in enumerate(names)]
    if _distinct_in_uvfits(names):
        return names
    short = [re.sub(r"(.*)(-\d{1,6})$", _shortened, name) for name in names]
    return short if _distinct_in_uvfits(short) else names


def _shortened(match: re.Match[str]) -> str:
    stem, number = match.groups()
    return stem[: UVFITS_NAME - len(number)].rstrip("-") + number


def _distinct_in_uvfits(names: list[str]) -> bool:
    return len({name[:UVFITS_NAME] for name in names}) == len(names)


def _ascii(text: str) -> str:
    """Return text as UVH5 can hold it: without accents, and with other letters escaped."""
    letters = unicodedata.normalize("NFKD", text)
    plain = "".join(each for each in letters if not unicodedata.combining(each))
    return plain.encode("ascii", "backslashreplace").decode()


def _sites(array: Array, positions: Any) -> np.ndarray:
    """Return each antenna's geocentric place in metres, ``(count, 3)``."""
    if positions is None and array.sites is not None:
        sites = array.sites
        if np.array_equal(sites[::2], sites[1::2]):  # Each antenna has two feeds.
            sites = sites[::2]
    else:
        listed = [None] * len(array.stations) if positions is None else positions
        sites = listed_sites(array.stations, listed)
    places = sites.tolist()
    for n, site in enumerate(places):
        if site in places[:n]:
            raise ValueError(
                f"Antennas {places.index(site)} and {n} have the same position, which UVH5 does "
                "not allow. Give each its own, with its inputs following each other, or write "
                "HDF5."
            )
    return sites


FORMAT = Format("uvh5", encoder=UVH5Encoder)
