"""Objects that never change, and so are safe to share, to pickle and to key a cache on."""

import threading
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

from .forks import GATE

T = TypeVar("T")


class derived(Generic[T]):
    """A property of a `Value` that follows from its attributes, and is worked out once."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, value: object, owner: type | None = None) -> T:
        if value is None:
            return self  # type: ignore[return-value]
        known, key = vars(value).setdefault("_derived", {}), self.function.__qualname__
        if key not in known:
            with GATE.working(), known.setdefault((key, "lock"), threading.RLock()):
                if key not in known:
                    known[key] = self.function(value)
        return known[key]


class Value:
    """Each attribute is set once. `changed` gives another value."""

    def __setattr__(self, name: str, new: object) -> None:
        if name in vars(self):
            raise AttributeError(f"A {type(self).__name__} never changes; see changed.")
        super().__setattr__(name, new)

    def changed(self, **attributes: object) -> Self:
        """Return a value with these attributes in place of ours, and nothing derived."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _derived={}, **attributes)
        return other

    def __getstate__(self) -> dict[str, object]:
        """Of what is derived, only plain numbers travel. Tables are made again."""
        known = vars(self).get("_derived", {}).copy()
        numbers = {k: v for k, v in known.items() if isinstance(v, int | float)}
        return vars(self) | {"_derived": numbers}
