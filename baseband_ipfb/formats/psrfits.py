"""Search-mode PSRFITS: a table whose rows hold spectra, with scales, offsets and weights."""

import io
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..recording.chunk import Chunk
from ..recording.description import Description
from ..recording.feeds import feed_cards
from ..recording.labels import header_word
from ..recording.position import sexagesimal
from ..recording.telescopes import misplaced_in_psrfits, psrfits_name
from ..support import clock
from ..support.arguments import whole
from .format import Format
from .writing.encoder import POWER_HOLES, Tally, record_length
from .writing.search import SearchEncoder

#: FITS has no unsigned 16-bit type, and readers disagree; counts below 2¹⁵ suit all.
DTYPES = {8: "u1", 16: ">i2", 32: ">f4"}
FITS_TYPES = {"u1": "B", "i2": "I", "f4": "E", "f8": "D"}
POL_TYPES = {1: "AA+BB", 2: "AABB", 4: "IQUV"}
FITS_BLOCK = 2880
#: A row's most spectra and bytes. It is the unit of weighting, so short files get this
#: many rows.
LONGEST_ROW, LARGEST_ROW, FEWEST_ROWS = 1024, 1 << 24, 64
#: The columns before the channels', in the usual order: some readers count them.
SCALARS = {
    "TSUBINT": (">f8", "s"),
    "OFFS_SUB": (">f8", "s"),
    "LST_SUB": (">f8", "s"),
    **dict.fromkeys(["RA_SUB", "DEC_SUB", "GLON_SUB", "GLAT_SUB"], (">f8", "deg")),
    **dict.fromkeys(
        ["FD_ANG", "POS_ANG", "PAR_ANG", "TEL_AZ", "TEL_ZEN"], (">f4", "deg")
    ),
}


class PSRFITSEncoder(SearchEncoder):
    """Power is ``DATA · DAT_SCL + DAT_OFFS``. A record is one row of the table."""

    holes = f"{POWER_HOLES}; a row that is over half gone has no weight"

    def __init__(
        self,
        given: Description,
        *,
        bps: int = 32,
        scale: ArrayLike | None = None,
        samples_per_frame: int | None = None,
    ) -> None:
        super().__init__(given, "PSRFITS", bps, scale, DTYPES)
        if samples_per_frame is None:
            fitting = LARGEST_ROW // given.sample_bytes
            most = min(LONGEST_ROW, fitting, given.length // FEWEST_ROWS)
            samples_per_frame = record_length(
                given.length, most, 1 + (given.length > 1)
            )
        self.per_record = whole("samples_per_frame", samples_per_frame)
        self.fixed = scale is not None
        nproduct, nchan = self.zero.shape
        self.row = np.dtype(
            [
                *((name, dtype) for name, (dtype, _) in SCALARS.items()),
                ("DAT_FREQ", ">f8", (nchan,)),
                ("DAT_WTS", ">f4", (nchan,)),
                ("DAT_OFFS", ">f4", (nproduct * nchan,)),
                ("DAT_SCL", ">f4", (nproduct * nchan,)),
                ("DATA", self.dtype, (self.per_record, nproduct, nchan)),
                # It is last, so that the other columns keep their numbers.
                *([("AUX_RM", ">f8")] if given.processing.rm else []),
            ]
        )
        self.record_bytes = self.row.itemsize

    def cautions(self) -> list[str]:
        labels = self.given.labels
        found = misplaced_in_psrfits(labels.telescope)
        if not labels.site_cards(labels.telescope):
            found[0] += " Nor has it ANT_X, ANT_Y and ANT_Z, which sigpyproc needs."
        return super().cautions() + found

    def header(self) -> bytes:
        from astropy.io import fits

        primary = fits.PrimaryHDU().header
        primary.update(self._observation())
        units = {name: unit for name, (_, unit) in SCALARS.items()} | {
            "DAT_FREQ": "MHz",
            "AUX_RM": "RAD M-2",
        }
        nproduct, nchan = self.zero.shape
        columns = [
            fits.Column(
                name,
                _fits_format(self.row[name]),
                units.get(name),
                dim=f"(1,{nchan},{nproduct},{self.per_record})"
                if name == "DATA"
                else None,
            )
            for name in self.row.names or ()
        ]
        table = fits.BinTableHDU.from_columns(columns, name="SUBINT").header
        table.update(self._table(), NAXIS2=self.count)
        return (primary.tostring() + table.tostring()).encode()

    def trailer(self) -> bytes:
        return bytes(-self.count * self.record_bytes % FITS_BLOCK) + self._history()

    def _history(self) -> bytes:
        """Return the table from which PSRCHIVE learns of a DM or RM, if any was removed.

        It follows SUBINT, which some programs expect to come first.

        The reference frequency is here alone, since PSRCHIVE and dspsr take SUBINT's
        ``REFFREQ`` for the band's centre. The RM is the auxiliary one, which like ours is to
        infinite frequency. dspsr would keep a value in ``RM`` but clear ``RM_CORR``, and
        PSRCHIVE would then remove it again.
        """
        from astropy.io import fits

        written, done = self.written, self.given.processing
        if not (done.dm or done.rm):
            return b""
        cards = written.processing_cards()
        row = {
            "DATE_PRO": ("24A", "UNSET"),  # The same job must give the same bytes.
            "PROC_CMD": ("256A", " ".join(f"{k}={v}" for k, v in cards.items())),
            "SCALE": ("8A", "FluxDen"),
            "POL_TYPE": ("8A", POL_TYPES[written.ninput]),
            "NSUB": ("1J", self.count),
            "NPOL": ("1I", written.ninput),
            "NBIN": ("1I", 0),
            "NBIN_PRD": ("1I", 0),
            "TBIN": ("1D", float(1 / written.rate)),
            "CTR_FREQ": ("1D", self.sky.mean()),
            "NCHAN": ("1J", written.width),
            "CHAN_BW": ("1D", -self.spacing / 1e6),
            "REF_FREQ": ("1D", (done.reference or 0) / 1e6),
            "DM": ("1D", done.dm),
            "RM": ("1D", 0),
            **dict.fromkeys(["PR_CORR", "FD_CORR", "BE_CORR"], ("1I", 0)),
            "RM_CORR": ("1I", int(bool(done.rm))),
            "DEDISP": ("1I", int(bool(done.reference))),
            "DDS_MTHD": ("32A", "COHERENT" if done.dm else "NONE"),
            "SC_MTHD": ("32A", "NONE"),
            "CAL_MTHD": ("32A", "NONE"),
            "CAL_FILE": ("256A", "NONE"),
            "RFI_MTHD": ("32A", "NONE"),
            "RM_MODEL": ("32A", f"RM={done.rm}" if done.rm else "NONE"),
            "AUX_RM_C": ("1I", int(bool(done.rm))),
            "DM_MODEL": ("32A", "NONE"),
            "AUX_DM_C": ("1I", 0),
        }
        columns = [
            fits.Column(name, form, array=[value])
            for name, (form, value) in row.items()
        ]
        table = fits.BinTableHDU.from_columns(columns, name="HISTORY")
        table.writeto(file := io.BytesIO())
        return file.getvalue()[FITS_BLOCK:]  # Astropy puts an empty header before it.

    def _observation(self) -> dict[str, str | int | float]:
        written, labels = self.written, self.given.labels
        utc, day, second, fraction = clock.to_civil(written.start)
        ra, dec = sexagesimal(labels.position)
        return {
            "HDRVER": "6.1",
            "FITSTYPE": "PSRFITS",
            "OBS_MODE": "SEARCH",
            "OBSERVER": "unknown",
            "PROJID": "unknown",
            "TELESCOP": header_word(psrfits_name(written.antenna_field)),
            **labels.site_cards(written.antenna_field),
            "FRONTEND": "unknown",
            "NRCVR": 2,
            "FD_POLN": "CIRC" if written.basis == "circular" else "LIN",
            **feed_cards(written),
            "FD_XYPH": 0.0,
            "BACKEND": "ipfb",
            "BECONFIG": "N/A",
            "BE_PHASE": 1,
            "BE_DCC": 1,  # The conjugation of a lower sideband has been undone.
            "BE_DELAY": 0.0,
            "TCYCLE": 0.0,
            "DATE-OBS": utc,
            "OBSFREQ": float(self.sky.mean()),
            "OBSBW": -self.spacing * written.width / 1e6,
            "OBSNCHAN": written.width,
            "CHAN_DM": written.processing.dm,
            "SRC_NAME": header_word(labels.source),
            "COORD_MD": "J2000",
            "EQUINOX": 2000.0,
            "RA": ra,
            "DEC": dec,
            **dict.fromkeys(["BMAJ", "BMIN", "BPA"], 0.0),
            **dict.fromkeys(["STT_CRD1", "STP_CRD1"], ra),
            **dict.fromkeys(["STT_CRD2", "STP_CRD2"], dec),
            "TRK_MODE": "TRACK",
            "SCANLEN": float(written.length / written.rate),
            "FD_MODE": "FA",
            "FA_REQ": 0.0,
            "CAL_MODE": "OFF",
            "STT_IMJD": day,
            "STT_SMJD": second,
            "STT_OFFS": float(fraction),
            **written.processing_cards(),
        }

    def _table(self) -> dict[str, str | int | float]:
        written = self.written
        return {
            "INT_TYPE": "TIME",
            "INT_UNIT": "SEC",
            "SCALE": "FluxDen",
            "POL_TYPE": POL_TYPES[written.ninput],
            "NPOL": written.ninput,
            "TBIN": float(1 / written.rate),
            "NBIN": 1,
            "NBIN_PRD": 0,
            "PHS_OFFS": 0.0,
            "NBITS": self.bps,
            "ZERO_OFF": 0.0,
            "SIGNINT": 0,
            "NSUBOFFS": 0,
            "NCHAN": written.width,
            "CHAN_BW": -self.spacing / 1e6,
            "DM": 0.0,
            "RM": 0.0,
            "NCHNOFFS": 0,
            "NSBLK": self.per_record,
            "NSTOT": written.length,
        }

    @cached_property
    def _constants(self) -> dict[str, np.ndarray | float]:
        """The columns that are the same in every row."""
        constants: dict[str, np.ndarray | float] = {
            "TSUBINT": float(self.per_record / self.given.rate),
            "DAT_FREQ": self.sky,
        }
        if rm := self.given.processing.rm:
            constants["AUX_RM"] = rm
        if position := self.given.labels.position:
            galactic = position.to_skycoord().galactic
            constants |= {"RA_SUB": position.ra, "DEC_SUB": position.dec}
            constants |= {"GLON_SUB": galactic.l.deg, "GLAT_SUB": galactic.b.deg}
        return constants

    def encode(self, first: int, chunk: Chunk) -> tuple[np.ndarray, Tally]:
        if self.bps == 32:
            (counts, tally), zero, step = self.counts(chunk), self.zero, self.step
        else:
            counts, zero, step = self._by_row(chunk.samples)
            counts, tally = self.stored(counts, chunk)
        rows = np.zeros(len(counts) // self.per_record, self.row)
        rows["DAT_OFFS"] = zero[..., self.order].reshape(-1, self.zero.size)
        rows["DAT_SCL"] = step[..., self.order].reshape(-1, self.zero.size)
        for name, value in self._constants.items():
            rows[name] = value
        rows["OFFS_SUB"] = (first + np.arange(len(rows)) + 0.5) * rows["TSUBINT"]
        rows["DAT_WTS"] = self._weights(chunk, len(rows))[:, self.order]
        rows["DATA"] = counts.reshape(rows["DATA"].shape)
        return rows.view(np.uint8), tally

    def _by_row(self, power: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return counts, and each row's zero and step, ``(nrow, 1, nproduct, nchan)``.

        The file's step shrinks if the level has fallen, and grows until all of the row fits.
        """
        power = power.reshape(-1, self.per_record, *self.zero.shape)
        mean = power.mean(1, keepdims=True)
        counts, step = power - mean, np.broadcast_to(self.step, mean.shape)
        if not self.fixed:
            level = mean[:, :, : len(self.level)]
            fallen = (level > 0) & (level < self.level)
            step = step * np.divide(
                level, self.level, np.ones_like(level), where=fallen
            )
            above = counts.max(1, keepdims=True) / (self.top - 1 - self.usual)
            below = counts.min(1, keepdims=True) / (1 - self.usual)
            step = np.maximum(step, np.maximum(above, below))
        counts /= step
        counts += self.usual
        np.rint(counts, out=counts)
        middle = self.usual
        # Beside a bright burst the step is coarse, and rounding would shift the whole row.
        if (coarse := step > 4 * self.step).any():
            middle = np.where(coarse, counts.mean(1, keepdims=True), middle)
        zero = mean - step * middle
        return counts.reshape(-1, *self.zero.shape), zero, step

    def _weights(self, chunk: Chunk, count: int) -> np.ndarray:
        """Return 0 or 1: readers multiply by a weight, so others would step the level."""
        kept = np.ones((count, self.given.width), bool)
        if chunk.lost is not None:
            in_every_input = chunk.lost.min(1).reshape(count, self.per_record, -1)
            kept &= in_every_input.mean(1) <= 0.5
        return kept


def _fits_format(dtype: np.dtype) -> str:
    """Return the TFORM of a column."""
    return f"{dtype.itemsize // dtype.base.itemsize}{FITS_TYPES[dtype.base.str[1:]]}"


FORMAT = Format("psrfits", aliases=("fits", "sf"), encoder=PSRFITSEncoder)
