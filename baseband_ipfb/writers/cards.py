"""What headers say about the source and the band."""

import re
from typing import Any

import astropy.units as u
import numpy as np

from ..streams.base import Stream

__all__ = ["channel_grid", "position", "require_polarizations", "require_sky", "word"]


def word(name: str, value: Any) -> str:
    """Return a user's text in a form that can neither break nor add a header card."""
    text = str(value).strip(" ").replace(" ", "_")
    if not re.fullmatch(r"[A-Za-z0-9_+.,:()@*\[\]-]{1,64}", text):
        raise ValueError(
            f"{name} is {value!r}; a header can hold 1 to 64 letters, digits, spaces and "
            "_+-.,:()[]@*."
        )
    return text


def position(coordinates: Any) -> tuple[str, str]:
    """Return right ascension and declination as text; zero if none is given."""
    if coordinates is None:
        return "00:00:00.0000", "+00:00:00.000"
    from astropy.coordinates import SkyCoord

    try:
        if not isinstance(coordinates, SkyCoord):
            coordinates = SkyCoord(coordinates, unit=(u.hourangle, u.deg))
        sky = coordinates.icrs.reshape(())
    except (TypeError, ValueError):
        raise ValueError(
            f"coordinates is {coordinates!r}; it must be one SkyCoord, or text such as "
            "'05:34:31.97 +22:00:52.1'."
        ) from None
    return (
        str(sky.ra.to_string(u.hourangle, sep=":", pad=True, precision=4)),
        str(sky.dec.to_string(u.deg, sep=":", pad=True, precision=3, alwayssign=True)),
    )


def require_sky(stream: Stream, what: str) -> None:
    """Raise unless the stream has sky frequencies."""
    if stream._sky is None:
        raise ValueError(
            f"{stream.name}: {what} needs the sky frequency, which is unknown. Give it "
            "with the bank, as in PFB.preset(name, frequency=..., sideband=...)."
        )


def require_polarizations(stream: Stream, format: str) -> None:
    """Raise unless the stream has sky frequencies and one or two inputs."""
    require_sky(stream, format)
    if stream._ninput > 2:
        raise ValueError(
            f"{stream.name}: it has {stream._ninput} inputs, and {format} takes one or two "
            "polarizations. Choose them with subset."
        )


def channel_grid(
    stream: Stream, format: str, way: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the order in which frequency rises (``way`` 1) or falls, and it in MHz."""
    if not stream._channelized:
        raise ValueError(
            f"{stream.name}: {format} holds channels, and this is a timestream. Rechannelize "
            "it first, or write DADA or VDIF."
        )
    require_polarizations(stream, format)
    order = np.argsort(way * stream._sky, kind="stable")
    sky = stream._sky[order]
    if len(
        uneven := np.flatnonzero(
            abs(way * np.diff(sky) / float(stream._rate) - 1) > 1e-3
        )
    ):
        raise ValueError(
            f"{stream.name}: its channels jump from {sky[uneven[0]] / 1e6} to "
            f"{sky[uneven[0] + 1] / 1e6} MHz, and {format} needs them side by side. Open one "
            "run of channels, with band=(low, high)."
        )
    return order, sky / 1e6
