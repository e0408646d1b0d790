import os

import pytest

from benchmarks import traffic
from tests.support.brokers import any_broker, embedded, mosquitto, own_broker  # noqa: F401


@pytest.fixture(autouse=True)
def none_of_the_users_variables(monkeypatch):
    for name in [
        name for name in os.environ if name.startswith(("DBSMOOTH_MQTT", "DBSMOOTH_HTTP"))
    ]:
        monkeypatch.delenv(name)


@pytest.fixture
def site(tmp_path):
    return traffic.write_site(tmp_path)
