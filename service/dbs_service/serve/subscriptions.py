"""The subscriptions of a persistent session: those that the config asks for, and no others."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NoReturn

from dbs_service.logs import Warnings, log
from dbs_service.metrics import Metrics
from dbs_service.mqtt import BrokerError, Link, Selection
from dbs_service.running import within
from dbs_service.serve.inbox import Inbox
from dbs_service.topics import output_filters, status_topic

Filters = tuple[str, ...]

_QUIET_SECONDS = 10.0
_ECHO_SECONDS = 5.0
_ECHO_PERIOD = 60.0
_POLL_SECONDS = 0.1
_STRAGGLER_SECONDS = 2.0  # What a dropped subscription had queued can still come.
_FORGOTTEN = (
    "the broker has forgotten our session, so the readings that came while we were away are lost; "
    "have it save sessions, and keep them for longer"
)


class Subscriptions:
    """`held` may be in the session. `remember` stores that, as no broker tells."""

    def __init__(
        self,
        inbox: Inbox,
        metrics: Metrics,
        prefix: str,
        wanted: Filters,
        held: Filters,
        remember: Callable[[Filters], Awaitable[None]],
    ) -> None:
        self._inbox, self._metrics, self._remember = inbox, metrics, remember
        self._own, self._status = output_filters(prefix), status_topic(prefix)
        self._held = self._stored = held
        self._expects_session = bool(held)
        self._echoes = self._in_doubt = self._is_due = False
        self._subscribed: Filters = ()
        self._warnings = Warnings()
        self.want(wanted)

    def want(self, wanted: Filters) -> None:
        """From now on, take messages on these topics alone."""
        self.wanted, self._is_due = wanted, True
        self._select()

    def recall(self, held: Filters, is_certain: bool = True) -> None:
        """Learn late what the session holds, or with `is_certain` false, what it may hold."""
        self._held = tuple(dict.fromkeys((*self._held, *held)))
        self._stored = held if is_certain else ()
        self._expects_session |= is_certain
        self.want(self.wanted)

    async def renew(self, link: Link) -> None:
        """Subscribe over a new connection."""
        if self._expects_session and not link.terms.session_present:
            self._metrics.sessions_lost += 1
            self._warnings.warn("forgotten", "", lambda: _FORGOTTEN)
        if self._metrics.connections == 1:
            self._echoes = link.terms.retain
            if (seconds := link.terms.session_expiry) is not None and seconds < 86400:
                log.warning("the broker keeps our session for only %d s of absence", seconds)
        self._subscribed = ()
        await self._follow(link)
        self._expects_session = True

    async def keep(self, link: Link) -> NoReturn:
        """Follow `want`, and watch for input that has stalled, until the connection is lost."""
        if self._in_doubt:
            await within(_STRAGGLER_SECONDS, lambda: link.received > 0)
            self._echoes, self._in_doubt = link.received > 0, False
        received, echoed, due, earliest = 0, 0, 0.0, 0.0
        while not link.lost:
            await asyncio.sleep(_POLL_SECONDS)
            now = time.monotonic()
            if self._is_due:
                await self._follow(link)
            elif link.received != received or self._inbox.is_holding:
                received, due = link.received, max(now + _QUIET_SECONDS, earliest)
            elif self._echoes and received > echoed and now > due:
                await self._echo(link)
                echoed, earliest = link.received, now + _ECHO_PERIOD
        await link.wait_lost()

    async def _follow(self, link: Link) -> None:
        wanted, self._is_due = self.wanted, False
        self._held = tuple(dict.fromkeys((*self._held, *wanted)))
        await self._store()
        if new := [topic for topic in wanted if topic not in self._subscribed]:
            await link.subscribe(new)
        self._subscribed = wanted
        if stale := [topic for topic in self._held if topic not in wanted]:
            await link.unsubscribe(stale)
            self._held = tuple(topic for topic in self._held if topic not in stale)
            await self._store()
            asyncio.get_running_loop().call_later(_STRAGGLER_SECONDS, self._select)

    def _select(self) -> None:
        self._inbox.selection = Selection(self.wanted, self._own, self._held)

    async def _store(self) -> None:
        if (held := self._held) != self._stored:
            await self._remember(held)
            self._stored = held

    async def _echo(self, link: Link) -> None:
        """Tell quiet devices from a broker that waits for acknowledgements which it never got.

        The retained status must pass through the same window as readings. Where we may not read it,
        it never comes. So a failure ends these checks, unless the next connection brings messages.
        """
        received, self._echoes, self._in_doubt = link.received, False, True
        with suppress(BrokerError):
            await link.subscribe([self._status])
            await within(_ECHO_SECONDS, lambda: link.received > received or link.lost)
            await link.unsubscribe([self._status])
            if link.received > received:
                self._echoes, self._in_doubt = True, False
                return
            link.give_up(f"it sends nothing at QoS 1, or we may not read {self._status}")
