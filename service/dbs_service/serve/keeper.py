"""Looking after the embedded broker while the service runs."""

import asyncio
import re
import time
from typing import NoReturn

import nats.errors

from dbs_service.broker import EmbeddedBroker
from dbs_service.logs import Warnings, log
from dbs_service.mqtt import BrokerError
from dbs_service.serve.janitor import Janitor
from dbs_service.text import printable

_SWEEP_SECONDS = 30.0
_DISK_FULL = "the embedded broker takes no readings, as its disk is full; free some space"
_CLIENT = re.compile(r"(\S+):\d+ - mid:\d+ - (.*)")
_REFUSALS = {
    "unacceptable protocol version": "it asks for MQTT 5, and this broker has only 3.1.1. If it "
    "cannot fall back, as Home Assistant and ChirpStack cannot, run Mosquitto and add --mqtt",
    "older protocol": "it asks for MQTT 3.1; set it to 3.1.1",
    "authentication error": "its user name or password is wrong",
}


class Keeper:
    """Restarts it when it fails, has it swept, and passes its complaints on to our log."""

    def __init__(self, embedded: EmbeddedBroker, expiry: float, own_session: str) -> None:
        self.failed = False
        self._embedded, self._janitor = embedded, Janitor(embedded, expiry, own_session)
        self._period = min(_SWEEP_SECONDS, max(expiry / 2, 1.0))
        self._started_at = self._sweep_at = 0.0
        self._warnings = Warnings()

    async def start(self) -> None:
        """Start the broker. A store that is past its bound is cut down before anyone logs in."""
        self._started_at = time.time()
        await asyncio.to_thread(self._embedded.start)
        await self._sweep()
        self._sweep_at = 0.0  # A new store has no streams until somebody has logged in.

    async def run(self) -> NoReturn:
        """Keep at it until cancelled."""
        embedded = self._embedded
        while True:
            await asyncio.sleep(1.0)
            for complaint in embedded.complaints():
                self._pass_on(complaint)
            self.failed = embedded.jammed or not embedded.running
            if self.failed and embedded.has_room:
                log.warning("the embedded broker has failed; starting it again")
                await self.start()
                self.failed = False
            elif self.failed:
                self._warnings.warn("full", "", lambda: _DISK_FULL)
            elif time.monotonic() > self._sweep_at:
                await self._sweep()

    async def _sweep(self) -> None:
        self._sweep_at = time.monotonic() + self._period
        try:
            await self._janitor.sweep(self._started_at)
        except (nats.errors.Error, BrokerError, OSError) as error:
            problem = f"cannot sweep the embedded broker's store ({error or 'no answer'})"
            self._warnings.warn("sweep", "", lambda: f"{problem}. Trying again")

    def _pass_on(self, complaint: str) -> None:
        found = _CLIENT.fullmatch(complaint)
        host, said = found.groups() if found else ("", complaint)
        sign = next((sign for sign in _REFUSALS if sign in said), None)
        if sign:
            line = f"the embedded broker refused a client at {host}: {_REFUSALS[sign]}"
        else:
            line = f"the embedded broker reports: {printable(complaint, 200)}"
        self._warnings.warn(sign or "other", host, lambda: line)
