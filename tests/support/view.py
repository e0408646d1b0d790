"""The live view on a real HTTP server, fed by hand instead of by an engine."""

import asyncio
import threading
from pathlib import Path

from aiohttp import web

from dbs_service.config.load import build_config
from dbs_service.messages import Estimate, Filtered, Smoothed, StateEstimate
from dbs_service.web.live import LiveView

CORNERS = {"A": [0, 0], "B": [20, 0], "C": [20, 10], "D": [0, 10]}
ROOM = {"sensors": {name: {"kind": "range", "position": at} for name, at in CORNERS.items()}}
GLOBE = {"sensors": {"*": {"kind": "gnss"}}}
OWN_MODEL = {"model": {"factory": "dbs_core.models:first_model"}}


def estimate(track, t, x, y, **fields):
    usual = {"vx": 0.0, "vy": 0.0, "cov_xx": 0.04, "cov_xy": 0.0, "cov_yy": 0.04}
    return Estimate(track=track, t=t, x=x, y=y, **usual | {"status": "tracking"} | fields)


def state_estimate(track, t, state):
    variances = [[0.25 * (i == j) for i in range(len(state))] for j in range(len(state))]
    return StateEstimate(track, t, state, variances, "tracking")


def history(estimates):
    """The outputs of a track that is smoothed up to its newest estimate."""
    return [Filtered(estimates[-1]), Smoothed(estimates)]


class ViewServer:
    """Serves `view`, and `metrics` as the text of /metrics."""

    def __init__(self, tables, folder=Path(), port=0):
        self.view = LiveView(build_config(tables, "the test's site"), folder)
        self.metrics = "dbs_mqtt_connected 1\n"
        self.port = port
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}/"

    async def _get_metrics(self, _):
        return web.Response(text=self.metrics)

    async def _start(self):
        app = web.Application()
        app.add_routes([*self.view.routes(), web.get("/metrics", self._get_metrics)])
        self._runner = web.AppRunner(app, shutdown_timeout=1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()
        self.port = self._runner.addresses[0][1]

    def __enter__(self):
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()
        return self

    def __exit__(self, *_):
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
