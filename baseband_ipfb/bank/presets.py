"""The instruments, as arguments for `~baseband_ipfb.PFB.preset`.

A sky frequency is given only where the instrument has just one.
"""

from typing import Any

import astropy.units as u
import numpy as np

# A least-squares fit to LOFAR's station table. It is off by at most 7e-4 of the
# peak, and by 1.1e-4 in rms relative to the table's rms.
LOFAR_COSINES = (
    *(2037.39, 3996.17, 4085.19, 3978.76, 4106.67, 3963.31),
    *(4088.84, 4099.30, 2065.68, 339.35, 6.84),
)


def _lofar_window() -> np.ndarray:
    angle = 2 * np.pi * (np.arange(16384) - 8191.5) / 16384
    series = np.polynomial.chebyshev.chebval(np.cos(angle), LOFAR_COSINES)
    return series.reshape(16, 1024) / 32767


_MEERKAT = {"taper": "hann", "bps": 8}

PRESETS: dict[str, dict[str, Any]] = {
    "chime": {
        "nfft": 2048,
        "frequency": 800 * u.MHz,
        "sideband": -1,
        "input_rate": 800 * u.MHz,
        "bps": 4,
    },
    "albatros": {
        "nfft": 4096,
        "frequency": 0 * u.MHz,
        "input_rate": 250 * u.MHz,
        "bps": 4,
    },
    "guppi": {"nfft": 64, "ntap": 12, "sinc_scale": 0.95, "bps": 8},
    "breakthrough-listen": {"nfft": 1024, "ntap": 12, "bps": 8},
    "meerkat-1k": {"nfft": 2048, "ntap": 16, "sinc_scale": 0.91, **_MEERKAT},
    "meerkat-4k": {"nfft": 8192, "ntap": 16, **_MEERKAT},
    "meerkat-32k": {"nfft": 65536, "ntap": 4, **_MEERKAT},
    "mwa-fine": {
        "nfft": 128,
        "ntap": 12,
        "taper": "hann_periodic",
        "complex_input": True,
        "bps": 4,
    },
    "ata": {"nfft": 2048, "bps": 8},
    "lwa": {
        "nfft": 8192,
        "taper": "hamming_periodic",
        "sinc_offset": 0.5,
        "frequency": 0 * u.MHz,
        "input_rate": 196 * u.MHz,
        "bps": 4,
    },
    "lofar": {"window": _lofar_window(), "bps": 8},
}
ALIASES = {"aro": "chime"}


def meerkat_preset(nchan: object) -> tuple[str | None, str]:
    """Return the preset for a MeerKAT F-engine of so many channels, and the grounds."""
    names = {"1024": "meerkat-1k", "4096": "meerkat-4k", "32768": "meerkat-32k"}
    if name := names.get(str(nchan)):
        return name, f"its header is MeerKAT's, for a band of {nchan} channels"
    listed = ", ".join(map(repr, names.values()))
    return (
        None,
        f"its header is MeerKAT's, but does not settle which of {listed} applies",
    )
