"""Commands that look at a recording."""

import json
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import wording
from .headings import command
from .options import band, describe, recording

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..recording.description import Description


as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


@command("pfb json")
@recording
@band
@as_json
def info(as_json: bool, **options: Any) -> None:
    """Describe a recording and, if its bank is known, the timestream.

    Here and in the other commands, FILE may be a folder, a quoted pattern, or @LIST for a
    file with a name on each line.

    \b
    Examples:
      ipfb info aro.vdif --pfb chime
      ipfb info 'run/*.raw' --json
    """
    from ..recording.position import sexagesimal

    files, pfb, arguments = describe(options)
    inverse, spectra, reason = _opened(files, pfb, arguments)
    with inverse or spectra as stream:
        # The file's own size, whatever part of it is chosen.
        whole = inverse.signal.problem if inverse else spectra.signal
        source = whole.recording.description
        sky = spectra.description.frequency
        position = source.labels.position
        summary = {
            "name": source.name,
            "format": source.format,
            "start_time": stream.start_time.isot,
            "stop_time": stream.stop_time.isot,
            **_counter(source),
            "duration_s": float(source.length / source.rate),
            "spectra": source.length,
            "inputs": source.ninput,
            "channels": source.width,
            "bps": source.bps,
            "spectrum_rate_hz": float(source.rate),
            "channel_range_mhz": None if sky is None else (sky[[0, -1]] / 1e6).tolist(),
            **_runs(spectra.description),
            "source": source.labels.source,
            "telescope": source.labels.telescope,
            "coordinates": position and " ".join(sexagesimal(position)),
            "notes": list(map(wording.worded, source.notes)),
            "pfb_reason": wording.worded(reason),
        }
        if inverse is not None:
            zero = inverse.description.frequency
            summary |= {
                "pfb": repr(inverse.pfb).strip("<>"),
                "method": inverse.method,
                "solver": inverse.solver,
                "phi": inverse.phi,
                "shape": inverse.shape,
                "complex_data": inverse.complex_data,
                "sample_rate_hz": float(inverse.description.rate),
                "frequency_mhz": None if zero is None else float(zero) / 1e6,
                "sideband": None if zero is None else inverse.description.sideband,
            }
    lines = (
        f"{key:18} {value}" for key, value in summary.items() if value not in (None, [])
    )
    click.echo(json.dumps(summary, indent=2) if as_json else "\n".join(lines))


def _counter(source: "Description") -> dict[str, int]:
    """Return the first spectrum's count, by which ALBATROS's users line stations up."""
    if source.format == "albatros" and isinstance(source.header0, dict):
        return {"counter": source.header0["counter"]}
    return {}


def _runs(spectra: "Description") -> dict[str, list | None]:
    """Return the first and last channel of each run of neighbours, as far as they are known."""
    from ..inverse.bins import adjacent_runs

    def ends(places: Any, step: float, unit: float | None = None) -> list | None:
        if places is None:
            return None
        places = sorted((places / unit if unit else places).tolist())
        return [
            [places[run.start], places[run.stop - 1]]
            for run in adjacent_runs(places, step)
        ]

    return {
        "runs_bins": ends(spectra.backend.bins, 1),
        "runs_mhz": ends(spectra.frequency, float(spectra.rate) / 1e6, 1e6),
    }


def _opened(
    files: list[str], pfb: Any, arguments: dict[str, Any]
) -> tuple[Any, Any, str]:
    """Return the timestream if there can be one, the spectra, and why the bank is or is not."""
    from .. import InversePFB, open_spectra
    from ..plugin import is_container

    try:
        inverse = InversePFB(files, pfb, **arguments)
    except (TypeError, ValueError, IndexError) as error:
        if (
            pfb
            or is_container(files)
            or arguments.keys() & {"band", "channels", "gain", "stamp"}
        ):
            raise
        del arguments["verify"]
        spectra = open_spectra(files, **arguments)
        backend = spectra.signal.recording.description.backend
        if name := backend.preset:
            return None, spectra, f"{name!r}, as {backend.why}. But {error}"
        return None, spectra, f"none is taken: {backend.why}"
    return inverse, inverse.ih, inverse.pfb_reason


@command("pfb json")
@recording
@band
@as_json
@click.option(
    "--save-gain",
    metavar="FILE.npy",
    help="Save the gains that undo the levelling of bright lines, for --gain.",
)
@click.option("--overwrite", is_flag=True, help="Replace that file if it exists.")
def check(
    as_json: bool, save_gain: str | None, overwrite: bool, **options: Any
) -> None:
    """Test whether a recording fits the bank.

    The exit status is 3 if its window or its neighbours do not. If another window fits
    clearly better, the report gives the flags for it.

    \b
    Examples:
      ipfb check beam.dada --pfb meerkat-1k
      ipfb check udp_* --pfb lofar --channels 12..499 --json
    """
    from ..jobs.check import check as examine

    files, pfb, arguments = describe(options)
    found = examine(files, pfb, **arguments)
    if as_json:
        click.echo(json.dumps(asdict(found), indent=2, default=str))
    else:
        click.echo(wording.worded(found))
    if save_gain is not None:
        _save_gain(found.gain, save_gain, overwrite, files)
    if False in (found.window_fits, found.neighbours):
        click.get_current_context().exit(3)


def _save_gain(gain: list | None, name: str, overwrite: bool, files: list[str]) -> None:
    import numpy as np

    from ..support.atomic import Draft
    from ..support.names import expand, together

    if gain is None:
        warnings.warn(
            f"{name}: not written, as no levelled line was found.", stacklevel=2
        )
        return
    named = together([expand(each) for each in files])
    # The gains of an earlier run may lie in a folder of recordings.
    inputs = named.files + [path for path in named.found if path.suffix != ".npy"]
    with (
        Draft(name, overwrite, inputs) as path,
        path.open("wb") as file,
    ):
        np.save(file, gain)


def save(
    figure: "Figure", name: str, overwrite: bool, inputs: tuple[Path, ...] = ()
) -> None:
    """Save a figure with the care that other output gets."""
    picture(name, overwrite, inputs)(figure)


def picture(
    name: str, overwrite: bool, inputs: tuple[Path, ...]
) -> Callable[["Figure"], None]:
    """Make sure that a figure can be saved, and return the function that does so."""
    from matplotlib.backend_bases import FigureCanvasBase

    from ..support.arguments import choice
    from ..support.atomic import Draft

    kind = Path(name).suffix[1:].lower() or "png"
    choice(f"{name}: the extension", kind, FigureCanvasBase.get_supported_filetypes())
    draft = Draft(name, overwrite, inputs)
    draft.try_out()

    def keep(figure: "Figure") -> None:
        with draft as path:
            figure.savefig(path, format=kind, dpi=100)

    return keep
