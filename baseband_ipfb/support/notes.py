"""By-products of work on blocks. They save work or are reported, and change no sample."""

import threading
from collections import defaultdict
from collections.abc import Hashable
from typing import Any


class Notes:
    """Any thread may use them."""

    def __init__(self) -> None:
        #: The largest value so far of each thing that was noted.
        self.worst: dict[str, Any] = {}
        self._lock = threading.Lock()
        self._recent: defaultdict[Hashable, dict] = defaultdict(dict)

    def note(self, **found: Any) -> None:
        """Keep the larger of each value and that noted before."""
        with self._lock:
            for key, value in found.items():
                self.worst[key] = max(value, self.worst.get(key, value))

    def recall(self, topic: Hashable, key: Hashable) -> Any:
        """Return what was remembered, or None if it no longer is."""
        return self._recent[topic].get(key)

    def remember(
        self, topic: Hashable, key: Hashable, value: object, most: int
    ) -> None:
        """Keep a value, and forget the oldest on its topic beyond ``most``."""
        with self._lock:
            recent = self._recent[topic]
            recent[key] = value
            if len(recent) > most:
                del recent[next(iter(recent))]
