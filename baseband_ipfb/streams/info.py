"""The summary that ``fh.info`` and `baseband.file_info` give."""

from typing import Any

from baseband.base.file_info import InfoBase, info_item

#: What a stream may lack, or fail to work out.
OPTIONAL = (
    *("frequency", "sideband", "polarization", "source", "telescope"),
    *("pfb", "method", "solver", "phi"),
)


class StreamInfo(InfoBase):
    """Information on a stream. It never raises; what fails is put in ``errors``."""

    attr_names = (
        *("format", "raw_format", "start_time", "stop_time", "sample_rate", "shape"),
        *("bps", "complex_data", *OPTIONAL),
        *("verify", "readable", "missing", "errors", "warnings"),
    )
    format = "ipfb"
    start_time = info_item(needs="_parent")
    stop_time = info_item(needs="_parent")
    sample_rate = info_item(needs="_parent")
    shape = info_item(needs="_parent")
    bps = info_item(needs="_parent")
    complex_data = info_item(needs="_parent")
    verify = info_item(needs="_parent")
    errors = info_item(default={}, copy=True)

    def __init__(self, parent: Any) -> None:
        self._parent = parent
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
    format, readable, closed = "ipfb", False, False

    def __init__(self, error: Exception) -> None:
        self._parent, self.errors = self, {"open": error}
