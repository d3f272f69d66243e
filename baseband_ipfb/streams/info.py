"""The summary that ``fh.info`` and `baseband.file_info` give."""

from typing import Any

from baseband.base.file_info import InfoBase, info_item

ALWAYS = ("start_time", "stop_time", "sample_rate", "shape", "bps", "complex_data")
#: What a stream may lack, or fail to work out.
OPTIONAL = (
    *("frequency", "sideband", "polarization", "source", "telescope"),
    *("pfb", "pfb_reason", "method", "solver", "phi"),
)


class StreamInfo(InfoBase):
    """Information on a stream. It never raises; what fails is put in ``errors``."""

    attr_names = (
        *("format", "raw_format", *ALWAYS, *OPTIONAL),
        *("verify", "readable", "missing", "errors", "warnings"),
    )
    format = "ipfb"
    errors = info_item(default={}, copy=True)

    def __init__(self, parent: Any) -> None:
        self._parent = parent
        for name in (*ALWAYS, "verify"):
            setattr(self, name, getattr(parent, name))
        self.raw_format = parent.description.format
        self.warnings = dict(enumerate(parent.description.notes, 1))
        self.missing: dict[str, str] = {}
        for name in OPTIONAL:
            try:
                setattr(self, name, getattr(parent, name, None))
            except Exception as error:
                setattr(self, name, None)
                self.errors[name] = error
        self.readable = parent.readable() and not self.errors
        super().__init__(parent)


class Unreadable(InfoBase):
    """Information on a file of ours that cannot be opened."""

    attr_names = ("format", "readable", "errors")
    format = "ipfb"
    readable = False
    closed = False

    def __init__(self, error: Exception) -> None:
        self._parent = self
        self.errors = {"open": error}
