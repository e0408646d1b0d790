"""What a broker's packet ids tell about the messages that it sends."""

from dbs_service.mqtt._wire import Message

_IDS = 65535
_FIRST_IDS = 8
_TRIES = 3
_FIRST_STREAK, _STREAK_GROWTH = 1000, 100


def newer(one: int, other: int) -> int:
    """The later of two packet ids, which go round. 0 stands for none."""
    return other if not one or (other - one) % _IDS <= _IDS // 2 else one


class Numbering:
    """Most brokers count up, so that a skipped id is a message that did not arrive.

    Under MQTT 5 only a new connection brings it, and ahead of all later ones. If that does not, the
    broker has dropped it or counts otherwise, and a gap is believed again only after a long streak.
    """

    def __init__(self, top: int = 0) -> None:
        self.reuses = False
        """Whether the broker hands out an id again as soon as it is free, as HiveMQ does."""
        self._top = top
        self._fresh = self._streak = self._streak_needed = self._tries = 0
        self._is_first = self._mends = self._is_new = False

    @property
    def may_reuse(self) -> bool:
        """Whether the next message may have the id of one that has just been acknowledged."""
        return self.reuses or self._top == 1

    def begin(self, mends: bool, session_present: bool) -> None:
        """A connection has been made. `mends` is whether the next would bring what it misses."""
        self._mends, self._is_first, self._fresh = mends, True, 0
        if not session_present:
            self._top, self._is_new = 0, True

    def before_gap(self, messages: list[Message]) -> int:
        """How many of these come before a gap that is worth a new connection."""
        for count, message in enumerate(messages):
            if message.packet_id and not self._follows(message):
                return count
        return len(messages)

    def _follows(self, message: Message) -> bool:
        # Some brokers begin a session at a random id.
        is_known = self._top or (self._is_new and message.packet_id <= _FIRST_IDS)
        step = (message.packet_id - self._top) % _IDS if is_known else 1
        starts_anew, self._is_first = self._is_first and message.packet_id == 1, False
        if step == 1:
            self._streak, self._tries = self._streak + 1, 0
        elif step == 0 or step > _IDS // 2:
            if message.redelivered:
                return True
            self.reuses |= self._fresh > 0 and (step == 0 or message.packet_id == 1)
        elif not starts_anew:
            if self._mends and not self.reuses and self._streak >= self._streak_needed:
                self._tries += 1
                if self._tries <= _TRIES:
                    return False
                self._streak_needed = self._streak_needed * _STREAK_GROWTH or _FIRST_STREAK
            self._streak = self._tries = 0
        self._top = message.packet_id
        self._fresh += not message.redelivered
        return True
