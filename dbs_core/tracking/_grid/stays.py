"""Each receiver's average reading since a tag came to where it is, and until it leaves."""

import math
from collections.abc import Sequence

from dbs_core.tracking._grid import model
from dbs_core.tracking._grid.hearing import Average, Hearing, Receiver

Stay = dict[Receiver, Average]
_FORGOTTEN = 0.01


def kept_share(stayed: float, seconds: float, hearing: Hearing) -> float:
    """How much of a stay's averages a step keeps, given the chance that the tag has not moved."""
    most = math.exp(-seconds / (model.LONGEST_STAY * max(hearing.rhythm, seconds)))
    return max(min(stayed, most), math.exp(-seconds / model.SHORTEST_STAY), 1e-3)


def with_step(stay: Stay, kept: float, hearing: Hearing) -> Stay:
    """Up to a step, from the stay up to the one before."""
    known = hearing.receivers
    stay = {key: (p * kept, total * kept) for key, (p, total) in stay.items() if key in known}
    _add(stay, hearing, 1.0)
    return stay


def ahead(hearings: Sequence[Hearing], kept: Sequence[float], count: int) -> list[Stay]:
    """Before each of the first `count` steps: the stay from that step on."""
    stay, share = Stay(), 1.0
    for hearing, own in zip(hearings[count - 1 :], kept[count - 1 :], strict=True):
        _add(stay, hearing, share := share * own)
        if share < _FORGOTTEN:
            break
    stays = [stay]
    for at in range(count - 2, -1, -1):
        stay = {key: (p * kept[at], total * kept[at]) for key, (p, total) in stay.items()}
        _add(stay, hearings[at], kept[at])
        stays.append(stay)
    return stays[::-1]


def joined(stay: Stay, other: Stay) -> Stay:
    """Both in one."""
    both = dict(stay)
    for key, (precision, total) in other.items():
        own = both.get(key, (0.0, 0.0))
        both[key] = own[0] + precision, own[1] + total
    return both


def _add(stay: Stay, hearing: Hearing, share: float) -> None:
    for key, heard in hearing.new:
        (precision, total), news = stay.get(key, (0.0, 0.0)), share * heard.news
        stay[key] = precision + news, total + news * heard.value
