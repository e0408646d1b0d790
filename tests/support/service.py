"""The real service, as a child process."""

import os
import re
import subprocess
import sys
import tempfile
import urllib.error
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from dbs_service.endpoints import Address, Broker
from tests.support.brokers import wait_until
from tests.support.ports import free_port


class Serve:
    """`dbsmooth serve` on free loopback ports. `with` waits until it is ready, and ends it."""

    command = "serve"

    def __init__(self, config_path, *arguments, env=None, **popen):
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("DBSMOOTH_")}
        listen = f"127.0.0.1:{free_port()}"  # A broker that it starts again needs the same port.
        ports = {"DBSMOOTH_HTTP": "127.0.0.1:0", "DBSMOOTH_MQTT_LISTEN": listen}
        descriptor, name = tempfile.mkstemp(".log", "serve-", Path(config_path).parent)
        self._log = Path(name)
        self.process = subprocess.Popen(
            [sys.executable, "-m", "dbs_service", self.command, config_path, *map(str, arguments)],
            stdout=descriptor,
            stderr=descriptor,
            env=inherited | ports | (env or {}),
            **popen,
        )
        os.close(descriptor)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def http_url(self):
        return f"http://127.0.0.1:{self.wait_for_log(r'HTTP on http://.*:([0-9]+)')[1]}"

    @property
    def broker(self):
        """The embedded broker."""
        port = self.wait_for_log(r"embedded broker on mqtt://.*:([0-9]+)")[1]
        return Broker(Address("127.0.0.1", int(port)))

    @property
    def mqtt_url(self):
        return str(self.broker)

    def wait_for(self, condition, what="the condition"):
        """Like `wait_until`, but it fails at once, with the log, if the service has ended."""

        def check():
            ended = self.process.poll() is not None
            result = condition()
            assert result or not ended, f"the service ended before {what}:\n{self.log}"
            return result

        return wait_until(check, what, timeout=200)

    def wait_for_log(self, pattern):
        return self.wait_for(lambda: re.search(pattern, self.log), f"logging {pattern!r}")

    def wait_ready(self):
        self.wait_for(lambda: self.get("/readyz")[0] == 200, "being ready")
        return self

    def get(self, path, **headers):
        """The status and the text of a page, or (None, "") if nothing answers."""
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            response = opener.open(urllib.request.Request(self.http_url + path, None, headers))
        except urllib.error.HTTPError as refusal:
            response = refusal
        except OSError:
            return None, ""
        with response:
            return response.status, response.read().decode(errors="replace")

    def samples(self):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        """The sum of the samples with this name and these labels."""
        values = [
            sample.value
            for sample in self.samples()
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        assert values, f"there is no {name} {labels}:\n{self.log}"
        return sum(values)

    def stop(self):
        """SIGTERM. Gives the exit code."""
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def refusal(self):
        """The message of a service that refuses to start."""
        try:
            assert self.process.wait(120) != 0, self.log
        finally:
            self.kill()
        assert "Traceback" not in self.log
        return self.log[self.log.index("error: ") :]

    def __enter__(self):
        try:
            return self.wait_ready()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, failure, *_):
        try:
            if failure:
                print(self.log)
            self.stop()
        finally:
            self.kill()
