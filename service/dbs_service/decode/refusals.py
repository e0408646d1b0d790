"""Why a message, or a reading in it, was not used."""

from typing import Literal, get_args

import msgspec

Fault = Literal[
    "too_large", "too_deep", "too_many", "malformed", "bad_id", "bad_time", "bad_value", "no_value"
]
Routine = Literal["empty", "retained", "unmatched", "ignored", "other_topic"]
Reason = Fault | Routine

_ROUTINE = get_args(Routine)
REASONS: tuple[Reason, ...] = get_args(Fault) + _ROUTINE


class Refusal(msgspec.Struct, gc=False):
    """`count` readings, or one whole message. `detail` quotes only ids and stamps."""

    reason: Reason
    detail: str
    count: int = 1

    @property
    def expected(self) -> bool:
        """Whether a healthy site has such refusals."""
        return self.reason in _ROUTINE


class Refused(Exception):
    """Abandons the message or the reading at hand."""

    def __init__(self, reason: Reason, detail: str) -> None:
        self.reason = reason
        self.detail = detail


class Tally:
    """The refusals of one message: one for each reason, with the detail of its first."""

    def __init__(self) -> None:
        self._by_reason: dict[Reason, Refusal] = {}

    def add(self, refused: Refused, source: str) -> None:
        """Count one more, from the input or track that `source` names."""
        if (known := self._by_reason.get(refused.reason)) is None:
            self._by_reason[refused.reason] = Refusal(refused.reason, f"{source}: {refused.detail}")
        else:
            known.count += 1

    def refusals(self) -> list[Refusal]:
        """All that were counted."""
        return list(self._by_reason.values())
