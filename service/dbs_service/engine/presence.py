"""Which zones a tag is held to be in: the leaders, with hysteresis.

A tag that was surely on one side of a border changes sides as soon as the other is likely, so a
clean crossing is not late. It then wavers until it is surely on either side, and while it wavers
only lasting, strong evidence moves it. So a tag that comes to rest on a border crosses it once at
most.
"""

from typing import TYPE_CHECKING

import msgspec

from dbs_service.config.zones import Key

if TYPE_CHECKING:
    from dbs_service.engine.zones import Sighting

_LIKELY = 0.75  # Odds of 3 to 1. Lower ones flap among signal strengths; higher ones are late.
_STRONG = 0.95
_LASTING_SECONDS = 120.0


class Presence(msgspec.Struct, array_like=True, frozen=True):
    """`held` has the smallest zone first. Strong evidence has gainsaid it since `doubted`."""

    held: tuple[Key, ...] | None = None
    wavering: tuple[Key, ...] = ()
    doubted: float | None = None

    def after(self, t: float, sighting: "Sighting") -> "Presence":
        """The presence once a result is taken in."""
        held, leaders = self.held, sighting.leaders
        if held == leaders and not self.wavering and self.doubted is None:
            return self
        if held is None:
            return Presence(leaders, _unsure(set(sighting.chances), leaders, sighting))
        changed = set(held).symmetric_difference(leaders)
        shares = {key: sighting.share(key, key in leaders) for key in changed}
        doubted = None
        if any(share >= _STRONG for share in shares.values()):
            doubted = t if self.doubted is None else self.doubted
        if (doubted is not None and t - doubted >= _LASTING_SECONDS) or any(
            is_sure(sighting, key, key in leaders) if key in self.wavering else share >= _LIKELY
            for key, share in shares.items()
        ):
            return Presence(leaders, _unsure(changed.union(self.wavering), leaders, sighting))
        return Presence(held, _unsure(set(self.wavering), held, sighting), doubted)


def is_sure(sighting: "Sighting", key: Key, inside: bool) -> bool:
    """Whether a tag is beyond doubt on this side of a zone's border."""
    return sighting.share(key, inside) >= _LIKELY and sighting.is_clear(key, inside)


def _unsure(keys: set[Key], held: tuple[Key, ...], sighting: "Sighting") -> tuple[Key, ...]:
    return tuple(key for key in sorted(keys) if not is_sure(sighting, key, key in held))
