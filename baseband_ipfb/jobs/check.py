"""Does a recording fit the bank that it is said to come from?"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bank.correlation import Correlator, fit_window, misfit, predicted
from ..bank.pfb import PFB
from ..bank.window import noise_gain
from ..streams import levels
from ..streams.inverse import InversePFB
from ..streams.inversion import Inversion

__all__ = ["Diagnosis", "check"]

#: Values that are examined, at most, and the stretches over which they are spread.
BUDGET, STRETCHES = 1 << 23, 8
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
    ntap: int
    taper: str
    sinc_scale: float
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

    def __str__(self) -> str:
        verdict = {True: "fits", False: "DOES NOT FIT", None: "too few data to tell"}
        pairs = {
            True: "yes",
            False: "NO, the channels are not neighbours",
            None: "cannot tell",
        }
        ratio = ""
        if self.neighbour_ratio is not None:
            ratio = f" ({self.neighbour_ratio:.2f} ± {self.neighbour_error:.2f} of the prediction)"
        bright = ", ".join(f"{k} (×{times:.0f})" for k, times in self.bright[:8])
        rows = {
            "examined": f"{self.examined} of {self.length} spectra",
            "window": verdict[self.window_fits],
            "measured": " ".join(f"{value:+.3f}" for value in self.lag_measured[:6]),
            "predicted": " ".join(f"{value:+.3f}" for value in self.lag_predicted[:6]),
            "best fit": f"{self.ntap} taps, {self.taper}, sinc scale {self.sinc_scale:.3f}",
            "neighbours": pairs[self.neighbours] + ratio,
            "rms": " ".join(f"{value:.3g}" for value in self.rms),
            "clipped": "unknown" if self.clipped is None else f"{self.clipped:.3%}",
            "lost": f"{self.lost:.3%}",
            "bright bins": f"{bright}; use spectrum='auto'" if bright else "none",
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
        recipe, band, window = (
            stream.signal.recipe,
            stream.signal.band,
            stream.pfb.window,
        )
        recorded = stream.signal.recording.description
        order = np.argsort(band.bins)
        bins, gain = band.bins[order], recipe.gain[recipe.inputs][:, order]
        data = list(_stretches(stream.signal, band.columns[order]))
    values = np.concatenate(data)
    good = np.isfinite(values)
    mean, power = _mean_and_power(values, good)
    total = power + abs(mean) ** 2
    bright = levels.brightest(total / np.where(gain == 0, np.inf, abs(gain) ** 2), bins)

    # The prediction is for a white sky, so keep away from all that is not.
    usable = (
        (power > 0)
        & (gain != 0)
        & ~np.isin(bins, [k + d for k, _ in bright for d in (-1, 0, 1)])
    )
    if band.real:
        usable &= bins % (stream.pfb.nfft // 2) != 0
    quantizer, clipped, distortion = (
        recorded.backend.quantizer,
        None,
        np.zeros(power.shape),
    )
    if quantizer is not None:
        distortion = quantizer.distortion_at(power / 2)
        if len(quantizer.levels) > 4 and good.any():
            parts = abs(values[good].view(np.float32))
            clipped = float(np.mean(parts >= 0.9999 * quantizer.levels[-1]))
    elif recorded.backend.phi is not None:
        distortion += recorded.backend.phi**2 / noise_gain(window)
    # Leaving the quantizer's noise out of the norm undoes its dilution of the correlations.
    norm = np.sqrt(_pooled(power, usable, len(values)) / (1 + distortion))
    norm = np.where(usable, norm * np.exp(1j * np.angle(gain)), np.nan).astype("c8")
    with np.errstate(invalid="ignore"):
        white = [(piece - mean) / norm for piece in data]
    return Diagnosis(
        name=recorded.name,
        examined=len(values),
        length=recorded.length,
        **_window(white, window),
        **_neighbours(white, window, np.flatnonzero(np.diff(bins) == 1)),
        rms=np.sqrt(np.median(power, axis=1) / 2).tolist(),
        clipped=clipped,
        lost=float(1 - good.mean()),
        bright=bright,
        dead=bins[(power == 0).any(0)].tolist(),
    )


def _mean_and_power(
    values: np.ndarray, good: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's offset, and its power about that."""
    seen = np.maximum(good.sum(0), 1)
    mean = values.sum(0, where=good) / seen
    power = np.square(abs(values), dtype=float).sum(0, where=good) / seen
    # Taking off a mean that is only noise would lower every correlation by 1/n.
    mean[seen * abs(mean) ** 2 <= 25 * (power - abs(mean) ** 2)] = 0
    power = (abs(values - mean) ** 2).sum(0, where=good) / seen
    return mean.astype(np.complex64), power


def _pooled(power: np.ndarray, usable: np.ndarray, count: int) -> np.ndarray:
    """Average powers over enough channels that their own noise biases nothing."""
    from scipy.ndimage import uniform_filter1d

    total, share = (
        uniform_filter1d(a * usable, 128 // count | 1)
        for a in (power, np.ones(power.shape))
    )
    return np.divide(total, share, np.ones(power.shape), where=usable)


def _stretches(signal: Inversion, columns: np.ndarray) -> Iterator[np.ndarray]:
    recording, inputs = signal.recording, signal.recipe.inputs
    length = recording.description.length
    total = max(BUDGET // (len(inputs) * len(columns)), 64)
    pieces = int(np.clip(total // 256, 1, STRETCHES)) if total < length else 1
    count = min(total // pieces, length)
    step = max(1, 2**25 // recording.description.sample_bytes)
    for start in np.linspace(0, length - count, pieces).astype(int).tolist():
        yield np.concatenate(
            [
                recording.read(lo, min(lo + step, start + count), inputs, columns)
                for lo in range(start, start + count, step)
            ]
        )


def _window(white: list[np.ndarray], window: np.ndarray) -> dict[str, Any]:
    lags = np.arange(1, max(len(window), 16) + 9)
    correlator = Correlator(lags, white[0][0].size)
    for piece in white:
        correlator.add(*[piece.reshape(len(piece), -1)] * 2)
    measured, error = correlator.result()
    model, fit = predicted(window, lags, 0).real, fit_window(lags, measured.real, error)
    chi2, strength = (
        float(misfit(model, measured.real, error)),
        ((model / error) ** 2).sum(),
    )
    # With many data, a real sky departs from white by more than the noise.
    fits = chi2 < len(lags) + 5 * np.sqrt(2 * len(lags)) + 0.005 * strength
    return {
        "window_fits": None if fits and strength < 50 else bool(fits),
        **{key: getattr(fit, key) for key in ("ntap", "taper", "sinc_scale")},
        "lag_measured": measured.real.tolist(),
        "lag_predicted": model.tolist(),
    }


def _neighbours(
    white: list[np.ndarray], window: np.ndarray, lower: np.ndarray
) -> dict[str, Any]:
    lags = np.arange(1 - len(window), len(window))
    correlator = Correlator(lags, white[0].shape[1] * len(lower))
    for piece in white:
        shape = (len(piece), correlator.sums.shape[1])
        correlator.add(
            piece[..., lower + 1].reshape(shape), piece[..., lower].reshape(shape)
        )
    (measured, error), model = correlator.result(), predicted(window, lags, 1)
    verdict = ratio = spread = None
    if strength := float((abs(model / error) ** 2).sum()):
        ratio = float((model.conj() * measured / error**2).real.sum() / strength)
        spread = strength**-0.5
        if max(abs(ratio), abs(1 - ratio)) > 4 * spread:
            verdict = ratio > 0.5
    return {"neighbours": verdict, "neighbour_ratio": ratio, "neighbour_error": spread}
