"""What baseband calls: ``baseband.open(name, format='ipfb')`` and ``file_info``.

Baseband imports this to ask about any file that it does not know, so it loads
nothing until the file is ours.
"""

import os
import warnings
from typing import TYPE_CHECKING, Any

from .formats.reading.magic import MAGIC
from .support.names import expand

if TYPE_CHECKING:
    from baseband.base.file_info import InfoBase

    from .jobs.container import ContainerWriter
    from .streams.inverse import InversePFB

__all__ = ["info", "open"]


def open(name: Any, mode: str = "rs", **options: Any) -> "InversePFB | ContainerWriter":
    """Open a recording as its timestream, or create an ``.ipfb`` file.

    Mode ``'rs'`` takes the options of `~baseband_ipfb.InversePFB`, and ``'ws'``
    those of `~baseband_ipfb.jobs.container.ContainerWriter`.

    Examples
    --------
    >>> import baseband
    >>> with baseband.open('aro.vdif', 'rs', format='ipfb') as fh:
    ...     fh.read(4096).shape
    (4096, 2)
    """
    if mode in ("rs", "r"):
        from .streams.inverse import InversePFB

        return InversePFB(name, **options)
    if mode in ("ws", "w"):
        from .jobs.container import ContainerWriter

        return ContainerWriter(name, **options)
    raise ValueError(
        f"mode is {mode!r}; the ipfb format has 'rs' to read and 'ws' to write."
    )


def info(name: object, **options: Any) -> "InfoBase":
    """Describe an ``.ipfb`` file, or any recording if ``pfb`` is given. Never raises."""
    from baseband.base.file_info import NoInfo

    if not (ours := is_container(name)) and "pfb" not in options:
        return NoInfo(f"{name} is not an .ipfb file, and no pfb is given.")
    from .streams.inverse import InversePFB

    try:
        # The warnings are in the summary.
        with (
            warnings.catch_warnings(action="ignore"),
            InversePFB(name, **options) as stream,
        ):
            summary = stream.info
    except Exception as error:
        from .streams.info import Unreadable

        # Claiming a damaged file lets `open` say what is wrong with it.
        return (
            Unreadable(error) if ours else NoInfo(f"{name} cannot be inverted: {error}")
        )
    return summary


def is_container(name: Any) -> bool:
    """Say whether a file, or the first of many, begins as ours do."""
    if isinstance(name, list | tuple) and name:
        name = name[0]
    name = name if isinstance(name, str | os.PathLike) else getattr(name, "name", None)
    try:
        files, found = expand(name)
        with (files or found)[0].open("rb") as file:
            return file.read(len(MAGIC)) == MAGIC
    except (OSError, TypeError, ValueError):
        return False
