"""A tied-array beam, as a stream."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..products.beam import Beamformed
from ..recording.description import Description
from ..signals.losses import Detail
from .rechannelize import Rechannelize
from .stream import Stream
from .undoing import chosen_inputs


class Beam(Stream[Beamformed]):
    """The sum of new channels over an array's antennas, feed by feed.

    The shape is ``(time, feed, channel)``, without the second axis if there is one feed. The
    inputs' labels say which feed each is. Without labels, a last axis of length 2 does, or two
    inputs at each of the ``positions``. Otherwise all inputs are added.

    Antennas that are missing for a time are left out, and the sum is raised so that its noise
    has no step. Those that an MWA metafits file flags are left out by default.

    Parameters
    ----------
    fine : Rechannelize
        Its ``track`` or ``delay`` points the beam.
    coefficients : complex array_like, optional
        A factor for each antenna, each input, or each input and channel; 0 leaves one out.
        They multiply the stream's values, which in a lower sideband are the sky's conjugates.
    workers : int, optional
        Number of threads; by default as for ``fine``.

    Examples
    --------
    >>> import astropy.units as u
    >>> import baseband_ipfb as ipfb
    >>> two = ipfb.InversePFB('aro.vdif', 'chime', polarization=['X', 'X'])
    >>> ipfb.Beam(ipfb.Rechannelize(two, 4, delay=[0, 3] * u.ns)).read(5).shape
    (5, 4096)
    """

    def __init__(
        self,
        fine: Rechannelize,
        coefficients: ArrayLike | None = None,
        *,
        workers: int | None = None,
    ) -> None:
        if not isinstance(fine, Rechannelize):
            raise TypeError(
                f"fine is a {type(fine).__name__}; it must be a Rechannelize."
            )
        given = fine.description
        geometry = fine.signal.plan.corrections.delay.geometry
        feeds = _feeds(given, None if geometry is None else geometry.sites)
        if given.ninput == 2 and given.polarization is None and geometry is None:
            warnings.warn(
                f"{given.name}: its two inputs have no labels, and are added as two antennas. If "
                "they are the feeds of one, pass polarization. A beam is made from the inputs of "
                "one recording: several files are joined in time.",
                stacklevel=2,
            )
        if coefficients is None:
            chosen = chosen_inputs(fine.signal.source)
            flagged = chosen.from_header("flagged")
            factors = np.ones((given.ninput, 1))
            if flagged is not None:
                factors[flagged[chosen.inputs]] = 0
        else:
            factors = _by_input(coefficients, given, feeds)
        if not all(factors[feeds == feed].any() for feed in set(feeds)):
            raise ValueError(
                f"{given.name}: every antenna of a feed is flagged, or has a coefficient of 0. "
                "Use other inputs or coefficients."
            )
        self.ih = fine
        signal = Beamformed(fine.signal, feeds, factors)
        super().__init__(signal, workers, fine.budget.memory, fine)

    def weights(self, count: int | None = None) -> np.ndarray:
        """Return the fraction of the antennas' data that the next ``count`` spectra have.

        The position does not move. The result has the shape of a read.
        """
        start, stop = self._range(count)
        lost = self.signal.loss(self.runner, start, stop, Detail.CHANNEL).lost
        shape = (*lost.shape[:2], self.shape[-1])
        return (1 - np.broadcast_to(lost, shape)).reshape(stop - start, *self.shape[1:])


def _feeds(given: Description, sites: np.ndarray | None) -> np.ndarray:
    """Return the feed, 0 or 1, of each input. ``sites`` has their positions, if they are known."""
    numbers = np.arange(given.ninput)
    if given.polarization is not None:
        labels = list(given.feeds or map(str, given.polarization))
        kinds = list(dict.fromkeys(labels))
        if len(kinds) > 2:
            raise ValueError(
                f"{given.name}: its inputs have {len(kinds)} different labels, and a beam adds "
                "one or two feeds. Open it with polarization, a label such as X or Y for each."
            )
        return np.array([kinds.index(label) for label in labels])
    paired = sites is not None and np.array_equal(sites[::2], sites[1::2])
    return numbers % 2 * (paired or given.input_shape[1:][-1:] == (2,))


def _by_input(
    coefficients: ArrayLike, given: Description, feeds: np.ndarray
) -> np.ndarray:
    """Return the option ``coefficients`` as ``(ninput, nchan or 1)``."""
    values = np.array(coefficients, complex)
    inputs = given.input_shape
    counts = np.bincount(feeds)
    if np.isfinite(values).all():
        if values.ndim in (len(inputs), len(inputs) + 1):
            full = values[..., None] if values.ndim == len(inputs) else values
            if all(
                n in (1, m) for n, m in zip(full.shape, given.sample_shape, strict=True)
            ):
                shape = (*inputs, full.shape[-1])
                return np.broadcast_to(full, shape).reshape(given.ninput, -1)
        if values.ndim == 1 and (counts == len(values)).all():
            antennas = np.where(feeds, np.cumsum(feeds), np.cumsum(1 - feeds)) - 1
            return values[antennas, None]
    raise ValueError(
        f"coefficients has shape {values.shape}; it must hold finite numbers, with shape "
        f"({counts[0]},) for antennas, {inputs} for inputs, or {given.sample_shape}."
    )
