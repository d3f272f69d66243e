"""Testing whether a recording fits the bank that it is said to come from."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..bank.correlation import NOISY_AMPLITUDE, USUAL_AMPLITUDE, Correlations
from ..bank.pfb import PFB, Formula, Taper, formula_of
from ..bank.presets import PRESETS
from ..bank.window import noise_gain
from ..bank.window_fit import fit_window
from ..inverse.diagnosis import NeighbourRatios, NeighbourSums, correlate_in_time
from ..inverse.levelled import find_levelled_lines
from ..inverse.sample import RecordingSample
from ..streams.inverse import InversePFB

#: Values that are examined, at most. They give each correlation to 2.5e-4.
EXAMINED_VALUES = 1 << 23
#: Spectra without which a channel of zeros, or a bright one, may be chance.
LEAST_SPECTRA = 16
#: Lags that are measured, in spectra. Windows correlate noise up to about half their taps,
#: so these serve any of up to 32. The given window's taps are added if there are more.
WINDOW_LAGS = 16
#: Further lags of a channel with itself, which show a longer window and the level of noise.
SPARE_LAGS = 8
#: A window does not fit if its χ² is this many standard deviations too high, after allowing
#: this share of its signal for a sky that is not white. LOFAR's needs under 0.001.
WINDOW_SIGMAS = 5
SKY_TOLERANCE = 0.005
#: The squared signal-to-noise ratio without which a window is not said to fit. Below it,
#: data with no correlation at all could pass.
LEAST_STRENGTH = 50
#: Windows that are listed as alike, at most.
MOST_ALIKE = 4
CANNOT_TELL = (
    "Noise cannot show conjugation, reversed channel order or a shift of all channel "
    "numbers. Check those on a line of known frequency near a channel's edge."
)
#: Only the user vouches for the layout of a file without a header.
WRONG_LAYOUT = (
    "A wrong raw_dtype, raw_shape or channel_axis can look like this too. Make sure of those "
    "before you change the window."
)


@dataclass(frozen=True)
class Diagnosis:
    """What `check` found. Printing it gives a report. None means that the data do not tell."""

    name: str
    #: Spectra that were examined.
    examined: int
    #: Spectra in the recording.
    length: int
    #: Whether the correlations are those of the given bank's window.
    window_fits: bool | None
    #: The number of taps of `pfb` or, without one, of the nearest windowed sinc.
    ntap: int | None
    #: The taper of `pfb`, as `~baseband_ipfb.PFB` takes it. If there is none, or its window
    #: is a table, this and the sinc's scale and offset are those of the nearest windowed sinc.
    taper: Taper
    #: The sinc scale of `pfb`.
    sinc_scale: float | None
    #: Whether channels next to each other are neighbours, aligned in time and phase. They are
    #: judged by the given window if it fits, and else by that of `pfb`.
    neighbours: bool | None
    #: The correlation of neighbours over the predicted one.
    neighbour_ratio: float | None
    #: The standard error of `neighbour_ratio`.
    neighbour_error: float | None
    #: Correlation of a channel with itself 1, 2, ... spectra later.
    lag_measured: list[float]
    #: What the given window predicts for `lag_measured`.
    lag_predicted: list[float]
    #: The rms of one component in each input's median channel, in the file's units.
    rms: list[float]
    #: The share of the values examined that is at the outermost level.
    clipped: float | None
    #: The share of the values examined that is missing.
    lost: float
    #: Bins far above their surroundings, or that were before they were levelled, each with
    #: the ratio of the powers.
    bright: list[tuple[int, float]]
    #: Bins without any signal.
    dead: list[int]
    cannot_tell: str = CANNOT_TELL
    #: Whether channels are neighbours but for a phase on each, which ``gain='auto'`` finds.
    unknown_phases: bool = False
    #: For each input, a constant offset that most channels have, over their noise; or 0.
    offset: list[float] = field(default_factory=list)
    #: The inputs, by their number in the recording, that are ``'dead'``, ``'overdriven'``
    #: or ``'not noise'``. The bank is judged without them, if there are others.
    unhealthy: dict[int, str] = field(default_factory=dict)
    #: Bins that the recorder turned down for a bright line, which therefore has ghosts.
    levelled: list[int] = field(default_factory=list)
    #: If any bins are `levelled`, the ``gain`` that undoes it, for each input and channel.
    gain: list[list[complex]] | None = field(default=None, repr=False)
    #: The bank to use: the given one, unless another window is clearly better. None if no
    #: window that was tried fits.
    pfb: PFB | None = None
    #: The sinc offset of `pfb`.
    sinc_offset: float | None = None
    #: The flags that describe `pfb` to the command, if it is not the given bank.
    pfb_flags: str | None = None
    #: Other windows that these data cannot tell from that of `pfb`, in words.
    alike: list[str] = field(default_factory=list)
    #: The share of the power that seems to be noise from after the bank, such as rounding
    #: that the format does not tell of; 0 unless it is clearly more than 15%.
    added_noise: float = 0.0

    def __str__(self) -> str:
        bright = ", ".join(f"{k} (×{times:.0f})" for k, times in self.bright[:8])
        rows = {
            "examined": f"{self.examined} of {self.length} spectra",
            **self._window_rows(),
            "neighbours": self._neighbour_row(),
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

    def _window_rows(self) -> dict[str, str]:
        verdict = {True: "fits", False: "DOES NOT FIT", None: "too few data to tell"}
        rows = {
            "window": verdict[self.window_fits],
            "measured": " ".join(f"{value:+.3f}" for value in self.lag_measured[:6]),
            "predicted": " ".join(f"{value:+.3f}" for value in self.lag_predicted[:6]),
        }
        if self.window_fits is None:
            return rows | {"best fit": verdict[None]}
        if self.pfb is None:
            advice = "Check the order of the file's axes, or give the window's table."
            return rows | {"best fit": f"none of the usual windows fits. {advice}"}
        formula = formula_of(self.pfb)
        words = _in_words(formula) if formula else f"a table of {self.ntap} taps"
        if self.pfb_flags is None:
            rows["best fit"] = f"as given: {words}"
        else:
            rows["window"] += ", but another is better" * self.window_fits
            rows["best fit"] = words
            rows["to use it"] = f"describe the bank with {self.pfb_flags}"
            rows["in Python"] = "pass on the .pfb of this result"
        if self.alike:
            rows["alike"] = f"this noise cannot tell it from {'; '.join(self.alike)}"
        if self.added_noise:
            rows["added noise"] = f"{self.added_noise:.0%} of the power, after the bank"
        return rows

    def _neighbour_row(self) -> str:
        if self.neighbours is None and self.window_fits is False and self.pfb is None:
            return "cannot tell without the window"
        words = {
            True: "yes",
            False: "NO, the channels are not neighbours",
            None: "cannot tell",
        }[self.neighbours]
        if self.unknown_phases:
            words = "yes, with UNKNOWN PHASES; use gain='auto'"
        if self.neighbour_ratio is None:
            return words
        model = "prediction" if self.window_fits is not False else "best fit's"
        ratio = f"{self.neighbour_ratio:.2f} ± {self.neighbour_error:.2f}"
        return f"{words} ({ratio} of the {model})"


def _listed(items: list) -> str:
    return " ".join(map(str, items[:16])) + " ..." * (len(items) > 16) or "none"


def _taper_word(taper: Taper) -> str:
    """Return a taper as ``--taper`` takes it, such as ``kaiser,8``."""
    if isinstance(taper, tuple):
        return ",".join(map(str, taper))
    if isinstance(taper, str):
        return taper
    return "boxcar" if taper is None else f"kaiser,{taper}"


def _in_words(formula: Formula) -> str:
    ntap, taper, sinc_scale, sinc_offset = formula
    words = f"{ntap} taps, {_taper_word(taper)}, sinc scale {sinc_scale:g}"
    return words + f", offset {sinc_offset:g}" * bool(sinc_offset)


def _as_flags(pfb: PFB) -> str:
    """Return the flags for a bank whose window is a formula, or is a preset's table."""
    tables = {
        name: each["window"] for name, each in PRESETS.items() if "window" in each
    }
    if formula := formula_of(pfb):
        # A preset also brings its instrument's conventions, but a table excludes a formula.
        preset = None if pfb.instrument.name in tables else pfb.instrument.name
        flags = (
            f"--nfft {pfb.nfft} --ntap {formula.ntap} --taper {_taper_word(formula.taper)} "
            f"--sinc-scale {formula.sinc_scale:g} --sinc-offset {formula.sinc_offset:g}"
        )
        flags = f"--pfb {preset} {flags}" if preset else flags
    else:
        preset = next(k for k in tables if np.array_equal(tables[k], pfb.window))
        flags = f"--pfb {preset}"
    usual = PFB.preset(preset) if preset else PFB(2)
    if pfb.complex_input != usual.complex_input:
        flags += " --complex-input"
    if pfb.origin != usual.origin and pfb.origin is not None:
        flags += f" --frequency {pfb.origin / 1e6}MHz"
    if pfb.sideband != usual.sideband:
        flags += f" --sideband {'upper' if pfb.sideband > 0 else 'lower'}"
    return flags


class BankVerdict(NamedTuple):
    """What a recording's correlations say of the given bank."""

    window_fits: bool | None
    #: The bank that fits best, if any does, and windows that noise cannot tell from its.
    best: PFB | None
    alike: list[Formula]
    #: The neighbours' correlation, over that of a window that fits; None without one.
    pairs: NeighbourRatios | None
    #: The share of the power that was added after the bank, if that is unusually large.
    added_noise: float = 0.0
    #: The windowed sinc that fits best, however badly; None with too few data.
    nearest: Formula | None = None


def _judge_bank(given: PFB, own: Correlations, sums: NeighbourSums) -> BankVerdict:
    """Judge the window first, since neighbours can only be judged by a window that fits.

    ``own`` is each channel's correlation with itself, and ``sums`` those with the next.
    """

    def contradicted(pfb: PFB, least_amplitude: float) -> bool:
        return own.contradict(pfb.window, WINDOW_SIGMAS, SKY_TOLERANCE, least_amplitude)

    given_fits = not contradicted(given, USUAL_AMPLITUDE)
    pairs = sums.over(given.window)
    if given_fits and own.strength(given.window) < LEAST_STRENGTH:
        return BankVerdict(None, None, [], pairs)
    best, alike, nearest = fit_window(given, own, sums.mean)
    amplitude = own.amplitude(best.window)
    detected = amplitude**2 * own.strength(best.window) >= LEAST_STRENGTH
    if not detected or contradicted(best, NOISY_AMPLITUDE):
        if given_fits:
            return BankVerdict(True, given, [], pairs, 0, nearest)
        return BankVerdict(False, None, [], None, 0, nearest)
    if not contradicted(best, USUAL_AMPLITUDE):
        amplitude = 1
    best_pairs = sums.over(best.window, amplitude)
    # One tap more or fewer can leave a channel's own correlations alike, and flip its neighbour's.
    flipped = pairs.aligned() is False and best_pairs.aligned()
    if best is not given and given_fits and not flipped:
        return BankVerdict(True, best, alike, pairs, 0, nearest)
    return BankVerdict(best is given, best, alike, best_pairs, 1 - amplitude, nearest)


def check(ih: object, pfb: PFB | str | None = None, **options: Any) -> Diagnosis:
    """Compare a recording's correlations with what the bank predicts for noise.

    A wrong window gives a plausible but wrong timestream, so run this on any new kind
    of file. It reads a few stretches, spread over the recording. If another window fits
    clearly better, the result's ``pfb`` is the bank to use instead.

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
        given = stream.pfb
        problem = stream.signal.problem
        quantizer = stream.signal.strategy.levels.quantizer
        count = EXAMINED_VALUES // (len(problem.inputs) * len(problem.band.bins))
        count = max(count, 4 * WINDOW_LAGS)
        sample = RecordingSample(problem, problem.inputs, count, quantizer=quantizer)
    recorded = problem.recording.description
    # Each channel's noise over its signal, as far as the format tells it.
    distortion: Any = (recorded.backend.phi or 0) ** 2 / noise_gain(given.window)
    if quantizer is not None:
        distortion = quantizer.distortion_at(sample.power / 2)
    white = sample.whitened(distortion)
    longest = max(given.ntap, WINDOW_LAGS)
    own = correlate_in_time(white, longest + SPARE_LAGS)
    sums = NeighbourSums(white, sample.bins, longest - 1)
    window_fits, best, alike, pairs, added_noise, nearest = _judge_bank(
        given, own, sums
    )
    formula = (best and formula_of(best)) or nearest

    lines = find_levelled_lines(sample, best or given, quantizer)
    gain = problem.all_gains * 1.0
    columns = problem.band.columns[problem.band.rising]
    gain[np.ix_(problem.inputs, columns)] *= lines.factors
    enough = sample.count >= LEAST_SPECTRA
    bright = dict(sample.bright + lines.bins) if enough else {}
    dead = (sample.power[sample.judged] == 0).any(0)
    typical = np.median if enough else np.mean
    clips = quantizer is not None and len(quantizer.levels) > 4 and sample.lost < 1
    found = Diagnosis(
        name=recorded.name,
        examined=sample.count,
        length=recorded.length,
        window_fits=window_fits,
        pfb=best,
        ntap=best.ntap if best else nearest and nearest.ntap,
        taper=formula.taper if formula else None,
        sinc_scale=formula.sinc_scale if formula else None,
        sinc_offset=formula.sinc_offset if formula else None,
        pfb_flags=_as_flags(best) if best and best is not given else None,
        alike=[_in_words(each) for each in alike[:MOST_ALIKE]],
        added_noise=added_noise,
        neighbours=pairs.aligned() if pairs else None,
        neighbour_ratio=pairs.ratio if pairs else None,
        neighbour_error=pairs.error if pairs else None,
        unknown_phases=pairs.unknown_phases if pairs else False,
        lag_measured=own.values.real.tolist(),
        lag_predicted=own.model(given.window).real.tolist(),
        rms=np.sqrt(typical(sample.power, axis=1) / 2).tolist(),
        clipped=float(sample.clipped.mean()) if clips else None,
        lost=sample.lost,
        bright=sorted(bright.items(), key=lambda item: -item[1]),
        dead=sample.bins[dead].tolist() if enough else [],
        offset=(sample.offset * sample.judged).tolist(),
        unhealthy=sample.unhealthy,
        levelled=sorted(k for k, _ in lines.bins),
        gain=gain.tolist() if lines.bins else None,
    )
    # Integers that are read with the wrong sign look like added noise.
    amiss = added_noise or found.unhealthy or any(found.offset)
    misfit = window_fits is False or found.neighbours is False
    if recorded.format == "binary" and (amiss or misfit):
        return replace(found, cannot_tell=f"{WRONG_LAYOUT}\n{found.cannot_tell}")
    return found
