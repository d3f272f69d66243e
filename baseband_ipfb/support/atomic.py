"""Output that appears under its name only when it is complete."""

import os
import uuid
import warnings
from collections.abc import Iterable
from pathlib import Path


class Draft:
    """A new file beside ``name``, which takes that name if its ``with`` block succeeds."""

    def __init__(
        self, name: str | os.PathLike, overwrite: bool, inputs: Iterable[Path] = ()
    ) -> None:
        self.name, self.overwrite = name, overwrite
        self.target = target = Path(os.path.realpath(name))
        if target.exists():
            if any(path.exists() and path.samefile(target) for path in inputs):
                raise ValueError(
                    f"{name}: it is being read. Give the output another name."
                )
            if not target.is_file():
                raise ValueError(
                    f"{name}: it is not a regular file. Give another name."
                )
        if os.fspath(name) == "-":
            warnings.warn(
                "'-' is taken as the name of a file, and nothing goes to standard output. "
                "Write ./- if that is meant.",
                stacklevel=3,
            )
        self._keep_existing()
        self.path = target.with_name(f"{target.name[:200]}.{uuid.uuid4().hex[:8]}.part")
        try:
            self.path.touch(exist_ok=False)
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(name)) from None

    def _keep_existing(self) -> None:
        if self.target.exists() and not self.overwrite:
            raise FileExistsError(
                f"{self.name}: it exists. Pass overwrite to replace it."
            )

    def publish(self) -> None:
        """Flush the file to disk, so that no crash leaves it hollow, and name it."""
        with self.path.open("r+b") as file:
            os.fsync(file.fileno())
        self._keep_existing()
        self.path.replace(self.target)

    def __enter__(self) -> Path:
        return self.path

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: object
    ) -> None:
        try:
            if error is None:
                self.publish()
        finally:
            self.path.unlink(missing_ok=True)
        if isinstance(error, OSError) and error.errno and error.filename is None:
            error.filename = os.fspath(self.name)
