"""What DiFX must be told about one of our VDIF files, and what it cannot take."""

import re
import warnings
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from .layout import HEADER_BYTES

#: The numbers of threads that DiFX can interleave, by bits per sample.
FEW = tuple(range(1, 17))
THREADS = {1: (*FEW, 20, 24, 32), 2: (*FEW, 20, 24, 32), 4: FEW, 8: FEW}
#: Stands for the two letters of a station that has none.
NAMELESS = "Xx"
PASTING = (
    "Put the refs into the mode that your scans use, and each other def into the block of",
    "its name. vex2difx reads only the first of two blocks with one name.",
    "SFXC takes a station for VDIF if its $DAS has record_transport_type = Mark6.",
)


@dataclass(frozen=True, kw_only=True)
class ThreadLayout:
    """Threads of real samples. Thread ``b·ninput + i`` holds input i of band b."""

    #: The low and high edge of each band in Hz.
    bands: tuple[tuple[int, int], ...]
    #: False if the bands are only counted from the stream's zero frequency.
    on_sky: bool = True
    sideband: int
    ninput: int
    #: The label of each input, and the feeds' basis, if they are known.
    polarization: tuple[str, ...] | None
    basis: str | None
    bps: int
    samples_per_frame: int
    station: str | int

    @property
    def nthread(self) -> int:
        return len(self.bands) * self.ninput

    @property
    def width(self) -> int:
        """Of each band, in Hz."""
        low, high = self.bands[0]
        return high - low

    @property
    def frame_bytes(self) -> int:
        """With the header."""
        return HEADER_BYTES + self.samples_per_frame * self.bps // 8

    @property
    def difx_format(self) -> str:
        """The value of ``format`` in a v2d file."""
        frame = f"{self.frame_bytes}/{self.bps}"
        if self.nthread == 1:
            return f"VDIF/{frame}"
        return f"INTERLACEDVDIF/{':'.join(map(str, range(self.nthread)))}/{frame}"

    def __str__(self) -> str:
        side = "upper" if self.sideband > 0 else "lower"
        inputs = self.polarization or [f"input {i}" for i in range(self.ninput)]
        lines = [
            f"frames of {self.frame_bytes} bytes, {self.bps} bits, real, {side} sideband; "
            f"DiFX format {self.difx_format}"
        ]
        for number, (low, high) in enumerate(self.bands):
            threads = enumerate(inputs, number * self.ninput)
            listed = ", ".join(
                f"thread {thread} = {label}" for thread, label in threads
            )
            lines.append(f"{_mega(low)} to {_mega(high)} MHz: {listed}")
        return "\n  ".join(lines)

    def objections(self) -> list[str]:
        """Return the reasons for which DiFX would not correlate such a file."""
        found = []
        allowed = THREADS[self.bps]
        if self.nthread not in allowed:
            others = "".join(f", {count}" for count in allowed if count not in FEW)
            found.append(
                f"DiFX cannot take {self.nthread} threads of {self.bps} bits in one file, only "
                f"1 to {FEW[-1]}{others}. Share the bands or inputs among several files."
            )
        period = Fraction(10**9 * self.samples_per_frame, 2 * self.width)
        if period.denominator > 64:
            found.append(
                f"DiFX counts in nanoseconds, and a frame lasts {float(period):.3f}. Choose a "
                "rounder band, such as 2, 4, 8, 16 or 32 MHz, or another samples_per_frame."
            )
        return found

    def v2d(self, path: Path) -> str:
        """Return the station's ``ANTENNA`` block."""
        # A v2d file has no quoting: these would end the value, or begin a comment or a pattern.
        name = re.sub(r"[\s\0-\x1f#,;={}*?\[\]\\\"']", "_", str(path))
        if name != str(path):
            warnings.warn(
                f"A v2d file cannot hold the path {str(path)!r}, so it says {name!r}. Give "
                "DiFX the file, or a link to it, under that name.",
                stacklevel=3,
            )
        return (
            f"ANTENNA {self._code} {{\n"
            f"  file={name}\n"
            f"  format={self.difx_format}\n"
            "  phaseCalInt=0\n"
            "  clockOffset=0  # In microseconds. Remove it if the VEX file has a clock.\n"
            "}\n"
        )

    def vex(self) -> str:
        """Return a VEX 1.5 mode for the station, and the definitions that it refers to."""
        require_one_station(self.on_sky, self.ninput)
        code, name = self._code, f"ipfb_{self._code}"
        feeds, remarks = self._feeds()
        if code != self.station:
            remarks.append(
                f"The file names no station: put its code in place of {code}."
            )
        side = "U" if self.sideband > 0 else "L"
        channels, converters = [], []
        tracks: list[str] = []
        threads, carried = [], []
        bit_rate, payload = 2 * self.width * self.bps, self.frame_bytes - HEADER_BYTES
        for thread in range(self.nthread):
            band, i = divmod(thread, self.ninput)
            edge = self.bands[band][0 if self.sideband > 0 else 1]
            number = f"{thread + 1:02}"
            channels.append(
                f"chan_def = : {_mega(edge)} MHz : {side} : {_mega(self.width)} MHz "
                f": &CH{number} : &BBC{number} : &NoCal"
            )
            converters.append(
                f"BBC_assign = &BBC{number} : {thread + 1} : &IF_{'AB'[i]}"
            )
            threads.append(
                f"thread = {thread} : 1 : 1 : {_mega(bit_rate)} : 1 : {self.bps} : : : {payload}"
            )
            carried.append(f"channel = &CH{number} : {thread} : 0")
            # Tracks only put channels in order.
            for bit in ("sign", "mag")[: self.bps]:
                tracks.append(
                    f"fanout_def = : &CH{number} : {bit} : 1 : {len(tracks) + 2}"
                )
        blocks = {
            "FREQ": [f"sample_rate = {_mega(2 * self.width)} Ms/sec", *channels],
            "IF": [
                f"if_def = &IF_{letter} : {letter} : {feed} : 0 MHz : U"
                for letter, feed in zip("AB", feeds, strict=False)
            ],
            "BBC": converters,
            "PHASE_CAL_DETECT": ["phase_cal_detect = &NoCal"],
            "TRACKS": [
                f"track_frame_format = VDIF/{self.frame_bytes}/{self.bps}",
                *tracks,
            ],
            # DiFX goes by the tracks, and SFXC by these.
            "THREADS": [
                f"format = VDIF : : {_mega(bit_rate * self.nthread)}",
                *threads,
                *carried,
            ],
        }
        mode = [f"ref ${block} = {name}:{code}" for block in blocks]
        lines = [f"* {remark}" for remark in (*PASTING, *remarks)]
        for block, statements in ({"MODE": mode} | blocks).items():
            lines += [f"${block};", f"def {name};"]
            lines += [f"  {statement};" for statement in statements]
            lines.append("enddef;")
        return "\n".join(lines) + "\n"

    @property
    def _code(self) -> str:
        return self.station if isinstance(self.station, str) else NAMELESS

    def _feeds(self) -> tuple[str, list[str]]:
        """Return VEX's letter for each input, and a remark if those are a guess."""
        letters = "".join(label[:1].upper() for label in self.polarization or ())
        if len(set(letters) & set("RLXYHV")) == self.ninput:
            return letters, []
        guess = ("LR" if self.basis == "circular" else "XY")[: self.ninput]
        remark = f"The inputs are not labelled: check that they are {', '.join(guess)} in $IF."
        return guess, [remark]


def require_one_station(on_sky: bool, ninput: int) -> None:
    """Raise unless VEX can describe the threads of such a stream."""
    if not on_sky:
        raise ValueError(
            "VEX needs the sky frequency, which is unknown. Give it with the bank, as in "
            "PFB.preset(name, frequency=..., sideband=...)."
        )
    if ninput > 2:
        raise ValueError(
            f"A station in VEX has one or two polarizations, and there are {ninput} "
            "inputs. Write a file for each station, choosing its inputs with subset."
        )


def _mega(hertz: int) -> str:
    return f"{hertz / 1e6:.6f}".rstrip("0").rstrip(".")
