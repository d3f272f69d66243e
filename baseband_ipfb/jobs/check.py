"""Does a recording fit the bank that it is said to come from?"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bank.correlation import fit_window
from ..bank.pfb import PFB
from ..bank.window import noise_gain
from ..inverse.diagnosis import Sample
from ..recording.description import Backend
from ..streams.inverse import InversePFB

#: Values that are examined, at most.
BUDGET = 1 << 23
#: Spectra without which a channel of zeros may be chance.
LEAST_SPECTRA = 16
CANNOT_TELL = (
    "Noise cannot show conjugation, reversed channel order or a shift of all channel "
    "numbers. Check those on a line of known frequency near a channel's edge."
)


@dataclass(frozen=True)
class Diagnosis:
    """What `check` found. Printing it gives a report; None means too few data."""

    name: str
    #: Spectra examined, and in the recording.
    examined: int
    length: int
    #: Whether the correlations in time are those of the bank.
    window_fits: bool | None
    #: The windowed sinc that fits them best.
    ntap: int | None
    taper: str | None
    sinc_scale: float | None
    #: Whether channels next to each other are neighbours, aligned in time and phase.
    neighbours: bool | None
    #: Their correlation over the predicted one, and its error.
    neighbour_ratio: float | None
    neighbour_error: float | None
    #: Correlation of a channel with itself 1, 2, ... spectra later.
    lag_measured: list[float]
    lag_predicted: list[float]
    #: Of one component in each input's median channel, in the file's units.
    rms: list[float]
    #: Shares of the values examined that are at the outermost level, and missing.
    clipped: float | None
    lost: float
    #: Bins far above their surroundings, with the ratio; and bins without any signal.
    bright: list[tuple[int, float]]
    dead: list[int]
    cannot_tell: str = CANNOT_TELL
    #: Whether they are neighbours but for a phase on each, which ``gain='auto'`` finds.
    unknown_phases: bool = False

    def __str__(self) -> str:
        verdict = {True: "fits", False: "DOES NOT FIT", None: "too few data to tell"}
        pairs = {
            True: "yes",
            False: "NO, the channels are not neighbours",
            None: "cannot tell",
        }
        if self.unknown_phases:
            pairs[False] = "yes, with UNKNOWN PHASES; use gain='auto'"
        fit, ratio = verdict[None], ""
        if self.ntap is not None:
            fit = f"{self.ntap} taps, {self.taper}, sinc scale {self.sinc_scale:.3f}"
        if self.neighbour_ratio is not None:
            ratio = f" ({self.neighbour_ratio:.2f} ± {self.neighbour_error:.2f} of the prediction)"
        bright = ", ".join(f"{k} (×{times:.0f})" for k, times in self.bright[:8])
        rows = {
            "examined": f"{self.examined} of {self.length} spectra",
            "window": verdict[self.window_fits],
            "measured": " ".join(f"{value:+.3f}" for value in self.lag_measured[:6]),
            "predicted": " ".join(f"{value:+.3f}" for value in self.lag_predicted[:6]),
            "best fit": fit,
            "neighbours": pairs[self.neighbours] + ratio,
            "rms": " ".join(f"{value:.3g}" for value in self.rms),
            "clipped": "unknown" if self.clipped is None else f"{self.clipped:.3%}",
            "lost": f"{self.lost:.3%}",
            "bright bins": bright or "none",
            "dead bins": " ".join(map(str, self.dead[:16]))
            + " ..." * (len(self.dead) > 16)
            or "none",
        }
        lines = (f"  {key:12} {value}" for key, value in rows.items())
        return "\n".join([self.name, *lines, self.cannot_tell])


def check(ih: object, pfb: PFB | str | None = None, **options: Any) -> Diagnosis:
    """Compare a recording's correlations with what the bank predicts for noise.

    A wrong window gives a plausible but wrong timestream, so run this on any new kind
    of file. It reads a few stretches, spread over the recording.

    Parameters
    ----------
    ih : path, list of paths, stream or array
    pfb : PFB or str
    **options
        As for `InversePFB`.

    Returns
    -------
    Diagnosis
    """
    options.setdefault("method", "naive")  # It needs no φ.
    with InversePFB(ih, pfb, **options) as stream:
        problem, window = stream.signal.problem, stream.pfb.window
        recorded, inputs = problem.recording.description, problem.inputs
        sample = Sample(
            problem, inputs, max(BUDGET // (len(inputs) * len(problem.band.bins)), 64)
        )
    white = sample.whitened(_distortion(recorded.backend, sample.power, window))
    along = sample.along_time(white, max(len(window), 16) + 8)
    across = sample.across(white)
    # With many data, a real sky departs from white by more than the noise.
    fits: bool | None = not along.departs(5, 0.005)
    if fits and along.strength < 50:
        fits = None
    best = None if fits is None else fit_window(along.lags, along.measured, along.error)
    enough = sample.count >= LEAST_SPECTRA
    typical = np.median if enough else np.mean
    return Diagnosis(
        name=recorded.name,
        examined=sample.count,
        length=recorded.length,
        window_fits=fits,
        ntap=best and best.ntap,
        taper=best and best.taper,
        sinc_scale=best and best.sinc_scale,
        neighbours=across.aligned(),
        neighbour_ratio=across.ratio,
        neighbour_error=across.error,
        lag_measured=along.measured.tolist(),
        lag_predicted=along.model.tolist(),
        rms=np.sqrt(typical(sample.power, axis=1) / 2).tolist(),
        clipped=_clipped(recorded.backend, sample),
        lost=sample.lost,
        bright=sample.bright if enough else [],
        dead=sample.bins[(sample.power == 0).any(0)].tolist() if enough else [],
        unknown_phases=across.unknown_phases,
    )


def _distortion(
    backend: Backend, power: np.ndarray, window: np.ndarray
) -> np.ndarray | float:
    """Return each channel's noise over its signal, as far as the format tells it."""
    if backend.quantizer is not None:
        return backend.quantizer.distortion_at(power / 2)
    return (backend.phi or 0) ** 2 / noise_gain(window)


def _clipped(backend: Backend, sample: Sample) -> float | None:
    levels = backend.quantizer.levels if backend.quantizer else np.zeros(0)
    if len(levels) <= 4 or sample.lost == 1:
        return None
    parts = abs(np.concatenate(sample.data).view(np.float32))
    at_top = np.count_nonzero(parts >= 0.9999 * levels[-1])
    return float(at_top / np.count_nonzero(np.isfinite(parts)))
