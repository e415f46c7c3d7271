"""The one owner of the arrays that a process keeps in memory from one call to the next.

They are Bessel tables, radial filters and small sets of simulations. Each is found by a key that
holds all that it depends on, so reuse changes the time of a result and never its value.
"""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

LIMIT_BYTES = 1e9
Value = TypeVar("Value")


class Store:
    """Values by key. Those used longest ago go when the rest would pass `limit` bytes."""

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self._entries: dict[Hashable, tuple[Any, int]] = {}
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        """The size of all that is kept."""
        return sum(size for _, size in self._entries.values())

    def get(self, key: Hashable) -> Any:
        """Return the value under `key`, or None."""
        with self._lock:
            if key not in self._entries:
                return None
            self._entries[key] = self._entries.pop(key)  # the newest stands last
            return self._entries[key][0]

    def put(self, key: Hashable, value: Any) -> None:
        """Keep a value that has `nbytes`, unless it would fill the store by itself."""
        with self._lock:
            self._entries.pop(key, None)
            if value.nbytes <= self.limit:
                self._entries[key] = value, value.nbytes
            while self.nbytes > self.limit:
                del self._entries[next(iter(self._entries))]

    def reused(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Return the value under `key`, which is computed and kept if there is none."""
        value: Value | None = self.get(key)
        if value is None:
            value = compute()
            self.put(key, value)
        return value

    def clear(self) -> None:
        """Give the memory back."""
        with self._lock:
            self._entries.clear()


KEPT = Store(LIMIT_BYTES)
