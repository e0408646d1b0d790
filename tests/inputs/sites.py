"""Small sites, and the command line, for the tests of inputs and outputs."""

import json
import subprocess
import sys
from contextlib import contextmanager

import msgspec
import tomli_w

from dbs_service.config import Config
from dbs_service.decode import Decoder
from tests.support.brokers import wait_until

CORNERS = {"A": [0.0, 0.0], "B": [10.0, 0.0], "C": [10.0, 8.0], "D": [0.0, 8.0]}
SENSORS = {name: {"kind": "range", "position": at} for name, at in CORNERS.items()}
COMMAND = [sys.executable, "-m", "dbs_service"]


def site(**tables):
    """Four anchors and any source of fixes."""
    return msgspec.convert({"sensors": {**SENSORS, "*": {"kind": "position"}}, **tables}, Config)


def site_file(folder, **tables):
    path = folder / "site.toml"
    path.write_text(tomli_w.dumps({"sensors": SENSORS, **tables}), encoding="utf-8")
    return path


def decode(payload, topic="dbs/readings/tag", retained=False, **tables):
    """The readings by track, and the number of refusals by reason."""
    if not isinstance(payload, bytes):
        payload = json.dumps(payload).encode()
    batches, refusals = Decoder(site(**tables)).decode(topic, payload, retained)
    return dict(batches), {refusal.reason: refusal.count for refusal in refusals}


def run(*arguments):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@contextmanager
def running(log, *arguments, ready, **popen):
    """A command that has printed `ready`. All that it prints goes to the file `log`."""
    with log.open("w") as output:
        command = [*COMMAND, *map(str, arguments)]
        process = subprocess.Popen(command, stdout=output, stderr=output, **popen)
    try:
        wait_until(lambda: ready in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()
        yield process
    finally:
        process.kill()
        process.wait()
