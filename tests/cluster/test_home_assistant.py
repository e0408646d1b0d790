import pytest

from benchmarks.cluster.rig import Worker
from tests.cluster.test_commands import write_site
from tests.support.brokers import Client

RECORD = {"heard": False, "since": "2020-01-01T00:00:00Z"}


@pytest.mark.slow
def test_the_owner_of_each_partition_removes_its_forgotten_entities(new_node, tmp_path):
    names, configs = [f"tag{n}" for n in range(6)], "homeassistant/device_tracker/+/config"
    site = write_site(tmp_path, "[output]\nhome_assistant = true")
    with new_node() as node, Client(node.broker, configs) as client:
        for name in names:
            client.publish(f"homeassistant/dbsmooth/dbs/{name}", RECORD, 1, True).wait_for_publish()
        with Worker(site, "--nats", node.url, "--mqtt", str(node.broker)) as worker:
            worker.wait_for(lambda: len(client.messages) >= len(names))
    assert sorted((each.topic.split("/")[2], each.payload) for each in client.messages) == [
        (f"dbs_{name}", b"") for name in names
    ]
