"""Pictures of a bank, of its inverse's error, of a recording, and of a burst.

Those that take ``ax`` draw on it, or on the current axes, and return them. The others
return a figure. ``style`` goes to matplotlib's ``plot``.
"""

from .bank import eigenvalues, error_in_frame, error_in_frequency, kernels, response
from .bursts import burst
from .recording import before_and_after

__all__ = [
    "before_and_after",
    "burst",
    "eigenvalues",
    "error_in_frame",
    "error_in_frequency",
    "kernels",
    "response",
]
