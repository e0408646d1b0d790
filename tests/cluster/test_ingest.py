"""What the ingest makes of a message that it is given twice."""

from dbs_service.cluster.ingest import Ingest
from dbs_service.cluster.layout import Layout
from dbs_service.cluster.provision import Provision
from dbs_service.mqtt import Message


async def test_a_redelivery_counts_once_even_with_no_stamp_and_after_a_restart(node, configure):
    config = configure()
    layout, topic = Layout(config), f"{config.mqtt.prefix}/readings/tag"

    async def stored_after(**flags):
        ingest = Ingest(config, node.url, str(node.broker), None)
        ingest._connection = connection
        message = Message(topic, b'{"sensor": "tag", "x": 1, "y": 2}', **flags)
        await ingest._store_in_order(list(ingest._items(message, 0.0)))
        return (await connection.patient.stream_info(layout.stream)).state.messages

    async with node.connect(config) as connection:
        await Provision(config, connection, layout).set_up(False)
        assert await stored_after(packet_id=7) == 1
        assert await stored_after(packet_id=7, redelivered=True) == 1
        assert await stored_after(packet_id=8, redelivered=True) == 2  # The first copy never came.
        assert await stored_after(packet_id=7) == 3  # The broker has used the id again.
        assert await stored_after() == 4
        assert await stored_after() == 5
