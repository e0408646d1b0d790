"""The connection to NATS, and requests that outlast an election."""

import asyncio
import os
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NoReturn, TypeVar
from urllib.parse import urlsplit

import nats.errors
from nats.aio.client import Client
from nats.js.errors import APIError

from dbs_service.config import Config
from dbs_service.endpoints import Settings, distrust, tls_context
from dbs_service.errors import UserError
from dbs_service.logs import Warnings

Result = TypeVar("Result")

OLDEST_SERVER = (2, 14)
TIMEOUT = 1.0
"""A request that meets an election gets no answer at all, so this adds to every failover."""
LONG_TIMEOUT = 10.0
PASSING = (nats.errors.Error, TimeoutError, OSError)
"""What a request raises while a node or a leader is away."""

_RETRY_SECONDS = 0.1
_QUIET_SECONDS = 3.0
_BAD_REQUEST, _NOT_FOUND = 400, 404
_NO_JETSTREAM = (10039, 10076)


class Connection:
    """One client, which moves from node to node by itself."""

    def __init__(self, config: Config, urls: str | None) -> None:
        self._settings = settings = Settings(config, "cluster")
        self._urls = _read_urls(urls or os.environ.get("DBSMOOTH_NATS") or config.cluster.url)
        self._login = (settings.text("username"), settings.secret("password"))
        if self._login[1] and not self._login[0]:
            raise UserError("the password for NATS needs a user name; set cluster.username")
        secure = any(url.startswith("tls:") for url in self._urls)
        if not secure and (settings.text("ca_file") or settings.text("cert_file")):
            raise UserError("certificates are set, but NATS has no TLS; write tls://HOST:PORT")
        self._tls = tls_context(settings) if secure else None
        self._warnings = Warnings()
        self._refusals: asyncio.Queue[str] = asyncio.Queue()
        self.client = Client()
        self.jetstream = self.client.jetstream(timeout=TIMEOUT)
        self.patient = self.client.jetstream(timeout=LONG_TIMEOUT)
        self.opened = False

    def __str__(self) -> str:
        return f"NATS at {', '.join(self._urls)}"

    async def open(self) -> None:
        """Connect, however long that takes. `watch` must be running."""
        await self.client.connect(
            self._urls,
            user=self._login[0],
            password=self._login[1],
            tls=self._tls,
            name="dbsmooth",
            error_cb=self._on_error,
            closed_cb=self._on_closed,
            max_reconnect_attempts=-1,
            reconnect_time_wait=1,
            ping_interval=1,
            max_outstanding_pings=3,
        )
        self.opened = True
        version = self.client.connected_server_version
        if (version.major, version.minor) < OLDEST_SERVER:
            wanted = ".".join(map(str, OLDEST_SERVER))
            raise UserError(f"{self} is too old; run NATS {wanted} or later")
        await self.insist("reach JetStream", self._ask_account)

    async def watch(self) -> NoReturn:
        """Raise UserError when NATS refuses us in a way that no retry mends."""
        raise UserError(await self._refusals.get())

    async def close(self) -> None:
        """Send what is buffered, and leave."""
        if self.opened:
            with suppress(*PASSING):
                await asyncio.wait_for(self.client.close(), TIMEOUT)

    async def tell(self, subject: str, payload: bytes, reply: str = "") -> None:
        """Publish what is of no use later, and may be lost."""
        if self.client.is_connected:
            with suppress(*PASSING):
                await self.client.publish(subject, payload, reply)

    async def insist(self, purpose: str, request: Callable[[], Awaitable[Result]]) -> Result:
        """Repeat a request until it is answered. An answer that it is wrong is raised."""
        loop = asyncio.get_running_loop()
        quiet_until = loop.time() + _QUIET_SECONDS
        while True:
            try:
                return await request()
            except PASSING as error:
                if isinstance(error, APIError) and error.code in (_BAD_REQUEST, _NOT_FOUND):
                    raise
                if loop.time() > quiet_until:
                    self._warn("request", f"cannot {purpose} ({reason(error)}); check JetStream")
            await asyncio.sleep(_RETRY_SECONDS)

    async def _ask_account(self) -> None:
        try:
            await self.jetstream.account_info()
        except APIError as error:
            # An error with no code is that nobody listens, which is also so while a node starts.
            has_jetstream = self.client._server_info.get("jetstream")
            if error.err_code in _NO_JETSTREAM or not (error.err_code or has_jetstream):
                raise UserError(f"{self} has no JetStream for us; enable it") from None
            raise

    async def _on_error(self, error: Exception) -> None:
        text = str(error).lower()
        if "permissions violation" in text:
            self._refusals.put_nowait(f"{self} refused us ({reason(error)}); allow that subject")
        elif not self.opened and (advice := self._advice(error, text)):
            self._refusals.put_nowait(f"{self} {advice}")
        else:
            self._warn("connection", f"no connection to {self} ({reason(error)})")

    def _advice(self, error: Exception, text: str) -> str | None:
        if "authorization violation" in text:
            return (
                "refused us; check cluster.username and DBSMOOTH_CLUSTER_PASSWORD or "
                "cluster.password_file"
            )
        if isinstance(error, ssl.SSLCertVerificationError):
            return f"has a certificate that {distrust(error, 'cluster')}"
        if isinstance(error, nats.errors.SecureConnWantedError):
            return "has no TLS; turn it on there, or write nats://HOST:PORT"
        return None

    async def _on_closed(self) -> None:
        if self.opened:
            cause = reason(self.client.last_error or ConnectionError("closed"))
            self._refusals.put_nowait(f"{self} closed the connection ({cause}); see its log")

    def _warn(self, kind: str, text: str) -> None:
        self._warnings.warn(kind, text, lambda: f"{text}. Trying again")


def reason(error: Exception) -> str:
    """What went wrong, in the server's words if it had any."""
    words = getattr(error, "description", None) or getattr(error, "strerror", None) or str(error)
    return "no answer" if isinstance(error, TimeoutError) else words.removeprefix("nats: ")


def _read_urls(text: str | None) -> list[str]:
    if not text:
        raise UserError("no NATS server is named; add --nats nats://HOST:PORT, or set cluster.url")
    urls = [url.strip() if "://" in url else f"nats://{url.strip()}" for url in text.split(",")]
    if not all(map(_is_sound, urls)):
        # The URL is not repeated: it may hold a password.
        raise UserError(
            "a NATS URL (--nats, DBSMOOTH_NATS or cluster.url) cannot be read; write "
            "nats://HOST:PORT or tls://HOST:PORT, and a login as cluster.username"
        )
    return urls


def _is_sound(url: str) -> bool:
    try:
        parts = urlsplit(url)
        plain = "@" not in url and not parts.path.strip("/") and parts.port != 0
        return plain and parts.scheme in ("nats", "tls") and bool(parts.hostname)
    except ValueError:
        return False
