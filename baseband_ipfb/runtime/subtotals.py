"""The state of one very long mean, saved now and then so that another run can go on from it."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from ..support.atomic import flush

#: The fewest seconds between saves, and the largest fraction of the time that they may take.
SAVE_SECONDS, SAVING_TIME = 1.0, 0.05


class Subtotals:
    """Sums over the first parts of a mean, by a key that tells it from the job's others.

    ``place`` names the file for a key. Without it, nothing is kept. ``concerns`` gives
    the warnings that this run's work has earned, by topic, which are saved too.
    """

    def __init__(
        self,
        place: Callable[[str], Path] | None = None,
        concerns: Callable[[], dict[str, str]] = dict,
    ) -> None:
        self._place = place
        self._concerns = concerns
        self._earlier: dict[str, str] = {}
        self._due = time.monotonic() + SAVE_SECONDS

    def concerns(self) -> dict[str, str]:
        """Return the warnings of this run, and of the runs that it went on from."""
        return self._earlier | self._concerns()

    def load(self, key: str, *zeros: np.ndarray) -> tuple[int, tuple[np.ndarray, ...]]:
        """Return the number of parts that are done and their sums, or else 0 and ``zeros``."""
        if self._place is None:
            return 0, zeros
        try:
            with self._place(key).open("rb") as file:
                text, *sums = np.load(file).values()
        except (OSError, EOFError, ValueError, BadZipFile):
            return 0, zeros
        done, self._earlier = json.loads(str(text))
        return done, tuple(sums)

    def offer(self, key: str, done: int, *sums: np.ndarray) -> None:
        """Save the sums of ``done`` parts, if it is time to."""
        if self._place is None or (start := time.monotonic()) < self._due:
            return
        with (new := self._place(f"{key}-new")).open("wb") as file:
            np.savez(file, json.dumps([done, self.concerns()]), *sums)
        flush(new)
        new.replace(self._place(key))
        self._due = start + max(SAVE_SECONDS, (time.monotonic() - start) / SAVING_TIME)
