"""What an inversion does to the sky, in words and in numbers."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..bank import error
from ..bank.model import eigenvalue_filter, fine_model
from ..bank.pfb import PFB
from . import survey
from .diagnosis import quick_check
from .recipe import Recipe

__all__ = ["concerns", "fine_response", "solver_in_words"]

#: Fine frequencies per channel at which an uneven response is worked out.
POINTS = 256


def solver_in_words(recipe: Recipe) -> str:
    """Name the solver, and say why it is used."""
    settings = recipe.settings
    if settings.saved is not None:
        return "conjugate gradients, since raw samples were saved"
    if settings.sky is not None:
        return "spectrum-aware, with the powers that were given"
    if not settings.adaptive:
        names = {
            "wiener": "the Wiener filter for a white sky",
            "naive": "the naive inverse",
        }
        name = (
            "the given filter" if callable(settings.method) else names[settings.method]
        )
        return f"{name}, as asked"
    if not recipe.whole:
        reason = "this is part of the band"
    elif coloured := [n for n, each in enumerate(recipe.known) if each.coloured]:
        reason = _unevenness(recipe, recipe.inputs[coloured])
    else:
        return "Wiener, since the band is whole and white; spectrum-aware in any block that is not"
    return f"spectrum-aware, with powers measured in each block, since {reason}"


def _unevenness(recipe: Recipe, inputs: np.ndarray) -> str:
    power = recipe.survey.power[inputs] * survey.undoing(recipe.gain[inputs])
    reasons = []
    if bright := survey.brightest(power, recipe.band.bins):
        reasons.append(
            f"bin {bright[0][0]} is {bright[0][1]:.0f} times its surroundings"
        )
    if dead := np.count_nonzero((power == 0).any(0)):
        reasons.append(f"{dead} of the channels hold no data")
    return " and ".join(reasons) or "the channels differ in power"


def concerns(recipe: Recipe, checked: bool) -> dict[str, str]:
    """Return, by topic, what a first look at the recording gives cause to warn of."""
    settings, recording, found = recipe.settings, recipe.recording, {}
    name, window = recording.description.name, recipe.pfb.window
    if checked and (
        fault := quick_check(
            recording, recipe.band, window, settings.gain, recipe.inputs
        )
    ):
        found["fit"] = f"{name}: {fault}"
    if not (settings.adaptive or settings.sky is not None or settings.saved):
        power = (recipe.survey.power * survey.undoing(recipe.gain))[recipe.inputs]
        if bright := survey.brightest(power, recipe.band.bins):
            found["bright"] = (
                f"{name}: bin {bright[0][0]} has {bright[0][1]:.0f} times the power of those "
                "around it, which this filter will smear onto their edges. Pass "
                "spectrum='auto' to prevent that."
            )
    return found


def fine_response(
    recipe: Recipe, fine: PFB, factor: int, bins: np.ndarray
) -> np.ndarray:
    """Return response and noise, ``(2, ninput, len(bins))``, in finer channels.

    ``bins`` are those of a bank with the shape of ``fine``, and ``factor`` times as
    long as a frame of the timestream.
    """
    from ..solvers.response import of_coloured, of_filter

    settings, bank = recipe.settings, recipe.bank
    mask = None if settings.saved is None else settings.saved.mask
    dead = (recipe.gain[recipe.inputs] == 0).any(1)
    nu = _grid(factor)

    @lru_cache
    def even(phi: float) -> np.ndarray:
        model = fine_model(
            recipe.pfb, phi, settings.method, fine, factor, mask, recipe.saved_noise
        )
        return np.array([model.response, model.noise])[:, bins % factor]

    @lru_cache
    def with_zeros(present: bytes) -> np.ndarray:
        some = replace(bank, bins=bank.bins[np.frombuffer(present, bool)])
        curves = of_filter(
            some, recipe.phi, eigenvalue_filter(settings.method, recipe.phi), nu
        )
        return _in_channels(curves, fine, factor, bins)

    found = []
    for n, i in enumerate(recipe.inputs):
        if (sky := recipe.sky(n)) is not None:
            found.append(_in_channels(of_coloured(bank, sky, nu), fine, factor, bins))
        elif settings.adaptive:
            each = recipe.known[n]
            phi = each.phi(*each.noise.split(np.array(each.level))[:2])
            found.append(even(float(f"{phi:.2g}")))
        elif mask is None and (dead[n] or not recipe.band.complete):
            found.append(with_zeros((recipe.gain[i] != 0).tobytes()))
        else:
            found.append(even(recipe.phi))
    return np.stack(found, axis=1)


def _grid(factor: int) -> np.ndarray:
    count = (
        factor * max(4, -(-POINTS // factor)) if 2 * factor <= POINTS else 2 * POINTS
    )
    return np.arange(count) / count


def _in_channels(
    curves: tuple[np.ndarray, np.ndarray], fine: PFB, factor: int, bins: np.ndarray
) -> np.ndarray:
    """Average curves, ``(nfft, points)``, over the fine channels ``bins``."""
    nfft, points = curves[0].shape
    if 2 * factor <= POINTS:
        smooth = [
            error.smoothed(curve.ravel(), fine.window, nfft * factor)
            for curve in curves
        ]
        return np.maximum(smooth, 0)[:, bins]
    # Such channels are narrower than anything in the curves.
    places = np.arange(nfft * points) * factor / points
    return np.array(
        [np.interp(bins, places, c.ravel(), period=nfft * factor) for c in curves]
    )
