"""Does a recording fit the bank that it is said to come from?"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..bank.correlation import fit_window
from ..bank.pfb import PFB
from ..bank.window import noise_gain
from ..inverse.diagnosis import lag_correlation, neighbour_correlation
from ..inverse.levelled import levelled
from ..inverse.sample import RecordingSample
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
    #: Bins far above their surroundings, or that were before they were levelled, with the
    #: ratio; and bins without any signal.
    bright: list[tuple[int, float]]
    dead: list[int]
    cannot_tell: str = CANNOT_TELL
    #: Whether they are neighbours but for a phase on each, which ``gain='auto'`` finds.
    unknown_phases: bool = False
    #: A constant offset that most of an input's channels have, over their noise; or 0.
    offset: list[float] = field(default_factory=list)
    #: The inputs, by their number in the recording, that are ``'dead'``, ``'overdriven'``
    #: or ``'not noise'``. The bank is judged without them, if there are others.
    unhealthy: dict[int, str] = field(default_factory=dict)
    #: Bins that the recorder turned down for a bright line, which therefore has ghosts.
    levelled: list[int] = field(default_factory=list)
    #: If there are any, the ``gain`` that undoes it, for each input and channel.
    gain: list[list[complex]] | None = field(default=None, repr=False)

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
            "rms": _listed([f"{value:.3g}" for value in self.rms]),
            "clipped": "unknown" if self.clipped is None else f"{self.clipped:.3%}",
            "lost": f"{self.lost:.3%}",
            "bright bins": bright or "none",
            "dead bins": _listed(self.dead),
            "offset": "none",
        }
        if any(self.offset):
            rows["offset"] = (
                f"{max(self.offset):.2f} of the noise: a FALSE LINE in each channel"
            )
        if self.levelled:
            rows["levelled"] = (
                f"{_listed(self.levelled)}: their lines have GHOSTS; use the gain found here"
            )
        for kind in sorted(set(self.unhealthy.values())):
            inputs = [i for i, each in self.unhealthy.items() if each == kind]
            rows[kind] = f"{len(inputs)} of the inputs: {_listed(inputs)}"
        lines = (f"  {key:12} {value}" for key, value in rows.items())
        return "\n".join([self.name, *lines, self.cannot_tell])


def _listed(items: list) -> str:
    return " ".join(map(str, items[:16])) + " ..." * (len(items) > 16) or "none"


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

    Examples
    --------
    >>> import baseband_ipfb as ipfb
    >>> found = ipfb.check('aro.vdif')
    >>> found.window_fits, found.neighbours, found.ntap
    (True, True, 4)
    """
    options.setdefault("method", "naive")  # It needs no φ.
    with InversePFB(ih, pfb, **options) as stream:
        problem, window = stream.signal.problem, stream.pfb.window
        recorded, inputs = problem.recording.description, problem.inputs
        quantizer = stream.signal.strategy.levels.quantizer
        total = max(BUDGET // (len(inputs) * len(problem.band.bins)), 64)
        sample = RecordingSample(problem, inputs, total, quantizer=quantizer)
    # Each channel's noise over its signal, as far as the format tells it.
    distortion: Any = (recorded.backend.phi or 0) ** 2 / noise_gain(window)
    if quantizer is not None:
        distortion = quantizer.distortion_at(sample.power / 2)
    white = sample.whitened(distortion)
    along = lag_correlation(sample, white, max(len(window), 16) + 8)
    pairs = neighbour_correlation(sample, white)
    clips = quantizer is not None and len(quantizer.levels) > 4 and sample.lost < 1
    # With many data, a real sky departs from white by more than the noise.
    fits: bool | None = not along.departs(5, 0.005)
    if fits and along.strength < 50:
        fits = None
    best = None if fits is None else fit_window(along.lags, along.measured, along.error)
    enough = sample.count >= LEAST_SPECTRA
    dead = (sample.power[sample.judged] == 0).any(0)
    typical = np.median if enough else np.mean
    lines = levelled(sample, problem.pfb, quantizer)
    gain = problem.all_gains * 1.0
    gain[np.ix_(inputs, problem.band.columns[problem.band.rising])] *= lines.factors
    bright = dict(sample.bright + lines.bins) if enough else {}
    return Diagnosis(
        name=recorded.name,
        examined=sample.count,
        length=recorded.length,
        window_fits=fits,
        ntap=best and best.ntap,
        taper=best and best.taper,
        sinc_scale=best and best.sinc_scale,
        neighbours=pairs.aligned(),
        neighbour_ratio=pairs.ratio,
        neighbour_error=pairs.error,
        lag_measured=along.measured.tolist(),
        lag_predicted=along.model.tolist(),
        rms=np.sqrt(typical(sample.power, axis=1) / 2).tolist(),
        clipped=float(sample.clipped.mean()) if clips else None,
        lost=sample.lost,
        bright=sorted(bright.items(), key=lambda item: -item[1]),
        dead=sample.bins[dead].tolist() if enough else [],
        unknown_phases=pairs.unknown_phases,
        offset=(sample.offset * sample.judged).tolist(),
        unhealthy=sample.ailments,
        levelled=sorted(k for k, _ in lines.bins),
        gain=gain.tolist() if lines.bins else None,
    )
