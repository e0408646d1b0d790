"""A bounded cache that frees its values with its owner, which `lru_cache` on a method does not."""

from collections.abc import Callable
from typing import Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class Recent(Generic[Key, Value]):
    """The values of the keys that were used last."""

    def __init__(self, size: int) -> None:
        self._size, self._values = size, dict[Key, Value]()

    def get(self, key: Key, make: Callable[[Key], Value]) -> Value:
        """The key's value, made if it is not held."""
        value = self._values.pop(key, None)
        if value is None:
            value = make(key)
            if len(self._values) >= self._size:
                del self._values[next(iter(self._values))]
        self._values[key] = value
        return value
