"""Making a connection, in the newest MQTT that the broker speaks, and keeping one up."""

import asyncio
import random
import secrets
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from dbs_service.encode import Publication
from dbs_service.endpoints import Broker, distrust
from dbs_service.mqtt._client import TIMEOUT
from dbs_service.mqtt._errors import BrokerError
from dbs_service.mqtt._history import History
from dbs_service.mqtt._link import Link
from dbs_service.mqtt._terms import FOREVER, UNSUPPORTED_VERSION, reason_name

_RETRY_DELAYS = (0.1, 3.0)
_NOT_UNDERSTOOD = (0x80, 0x81, 0x82, 0x83)
_WRONG_LOGIN = (0x86, 0x87, 0x8C)
_WILL_TOO_STRONG = (0x9A, 0x9B)  # Retain not supported, QoS not supported.


def new_client_id() -> str:
    """An id that no other client has, short enough for every broker."""
    return f"dbsmooth-{secrets.token_hex(7)}"


@asynccontextmanager
async def connect(
    broker: Broker,
    *,
    session: str | None = None,
    clean: bool = False,
    will: Publication | None = None,
    payload_limit: int = 2**28,
    expiry: int = FOREVER,
    history: History | None = None,
) -> AsyncIterator[Link]:
    """Connect, or raise BrokerError.

    `session` is the client id of a persistent session, which `clean` erases, and which the broker
    is asked to keep for `expiry` seconds. With none, the broker forgets us when we leave.
    """
    history = history or History()
    version = history.version or (4 if broker.embedded else 5)
    client_id, lasting = session or new_client_id(), 0 if clean or session is None else expiry
    puzzled = 0
    while True:
        link = Link(broker, payload_limit, version, history)
        transport = await _open(broker, link)
        try:
            code = await link.log_in(client_id, lasting, will)
            if code == 0:
                history.version = version
                try:
                    yield link
                finally:
                    await link.say_goodbye()
                return
        finally:
            transport.abort()
        if version == 5 and code == UNSUPPORTED_VERSION:
            version = history.version = 4
        elif version == 5 and not history.version and code in (None, *_NOT_UNDERSTOOD):
            puzzled += 1  # Once can be the network.
            version = 5 if puzzled < 2 else 4
        elif code in _WILL_TOO_STRONG and will and (will.qos or will.retain):
            keeps_retain = will.retain and will.qos > 0 and code == _WILL_TOO_STRONG[1]
            will = Publication(will.topic, will.payload, 0, keeps_retain)
        else:
            known, history.version = history.version, None if version == 4 else history.version
            raise _refusal(broker, code, bool(known))


def _refusal(broker: Broker, code: int | None, is_known: bool) -> BrokerError:
    advice = "check the broker and its log"
    if code in _WRONG_LOGIN:
        advice = "check mqtt.username and DBSMOOTH_MQTT_PASSWORD or mqtt.password_file"
    if code is not None:
        return BrokerError(f"{broker} refused us ({reason_name(code)}); {advice}")
    if broker.embedded:
        advice = "check the room on the disk of the state folder"
    elif not is_known:
        advice = "check mqtt.cert_file" if broker.tls else "if it wants TLS, write mqtts://"
    return BrokerError(f"{broker} did not answer as an MQTT broker; {advice}")


async def _open(broker: Broker, link: Link) -> asyncio.Transport:
    try:
        async with asyncio.timeout(TIMEOUT):
            transport, _ = await asyncio.get_running_loop().create_connection(
                lambda: link, *broker.address, ssl=broker.tls
            )
    except ssl.SSLCertVerificationError as error:
        raise BrokerError(f"the certificate of {broker} {distrust(error, 'mqtt')}") from None
    except OSError as error:
        reason = error.strerror or ("timed out" if isinstance(error, TimeoutError) else "closed")
        raise BrokerError(
            f"cannot reach {broker} ({reason}); start the broker, or name the right one with --mqtt"
        ) from None
    return transport


async def keep_connected(
    opener: Callable[[], AbstractAsyncContextManager[Link]],
    use: Callable[[Link], Awaitable[None]],
    report: Callable[[BrokerError], None],
) -> None:
    """Run `use` on one connection after another, with backoff, until it returns."""
    loop = asyncio.get_running_loop()
    shortest, longest = _RETRY_DELAYS
    delay = shortest
    while True:
        began = loop.time()
        try:
            async with opener() as link:
                return await use(link)
        except BrokerError as error:
            report(error)
        if loop.time() - began > longest:
            delay = shortest
        await asyncio.sleep(delay * random.uniform(0.5, 1.0))
        delay = min(2 * delay, longest)
