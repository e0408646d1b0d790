"""The service's topics, ids inside them, and the algebra of MQTT topic filters."""

from collections.abc import Iterable
from itertools import combinations
from typing import Literal, get_args
from urllib.parse import unquote

Leaf = Literal["filtered", "smoothed", "events", "location", "room"]

# MQTT's separator and wildcards, the wildcards of NATS, the escape itself, and markup.
_RESERVED = frozenset("/+#*>% <&\"'")


def escape(name: str) -> str:
    """An id as one topic level, with what a broker would refuse or interpret percent-encoded."""
    return "".join(
        character
        if character.isprintable() and character not in _RESERVED
        else "".join(f"%{byte:02X}" for byte in character.encode())
        for character in name
    )


def unescape(level: str) -> str:
    """The id that `escape` made this of. A `%` that starts no valid escape stands for itself."""
    try:
        return unquote(level, errors="strict")
    except UnicodeDecodeError:
        return level


def readings_topic(prefix: str, track: str) -> str:
    """Where a track's native readings arrive."""
    return f"{prefix}/readings/{escape(track)}"


def track_topic(prefix: str, track: str, leaf: Leaf) -> str:
    """Where one kind of a track's output goes."""
    return f"{prefix}/tracks/{escape(track)}/{leaf}"


def status_topic(prefix: str) -> str:
    """Where the service says whether it is running."""
    return f"{prefix}/status"


def track_filters(prefix: str) -> list[str]:
    """A filter for each kind of output, over all tracks."""
    return [f"{prefix}/tracks/+/{leaf}" for leaf in get_args(Leaf)]


def output_filters(prefix: str) -> list[str]:
    """Filters that match all of the service's own topics."""
    return [status_topic(prefix), *track_filters(prefix)]


def covers(wide: str, narrow: str) -> bool:
    """Whether the filter `wide` matches all that the topic or filter `narrow` does."""
    outer, inner = wide.split("/"), narrow.split("/")
    for index, level in enumerate(outer):
        if level == "#":
            return True
        if index == len(inner) or inner[index] == "#" or level not in ("+", inner[index]):
            return False
    return len(outer) == len(inner)


def uncovered(filters: Iterable[str]) -> tuple[str, ...]:
    """The filters that no other among them covers. They match just what all of them do."""
    kept = list(dict.fromkeys(filters))
    return tuple(one for one in kept if not any(covers(o, one) for o in kept if o != one))


def disjoint(filters: Iterable[str]) -> tuple[str, ...]:
    """Filters that match all that these do, and no topic twice. They may match far more.

    A session that dbsmooth 0.1 made holds these.
    """
    kept = list(dict.fromkeys(filters))
    for first, second in combinations(kept, 2):
        if _overlap(first, second):
            others = [other for other in kept if other not in (first, second)]
            return disjoint([_union(first, second), *others])
    return tuple(kept)


def _overlap(first: str, second: str) -> bool:
    shorter, longer = sorted((first.split("/"), second.split("/")), key=len)
    for one, other in zip(shorter, longer, strict=False):
        if "#" in (one, other):
            return True
        if one != other and "+" not in (one, other):
            return False
    return longer[len(shorter) :] in ([], ["#"])


def _union(first: str, second: str) -> str:
    """The narrowest filter that covers two that overlap."""
    levels = []
    for one, other in zip(first.split("/"), second.split("/"), strict=False):
        if "#" in (one, other):
            break
        levels.append(one if one == other else "+")
    return "/".join([*levels, "#"] if "#" in first + second else levels)
