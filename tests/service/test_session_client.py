"""aiomqtt's client on our socket."""

import asyncio

from dbs_service.mqtt._client import Channel, session_client

ACCEPTED = b"\x20\x02\x00\x00"


async def test_a_connection_lost_just_as_we_write_is_not_reported_as_a_crash(mosquitto):
    reports = []
    asyncio.get_running_loop().set_exception_handler(lambda _, report: reports.append(report))
    channel = Channel(lambda _: channel.send(ACCEPTED), lambda: None)
    client = session_client(mosquitto.broker, channel.far_end, 4, "leaver", 0, None, 60)
    await client.__aenter__()
    channel.close()
    client._client.disconnect()
    client._client.loop_read()
    assert channel.far_end.fileno() < 0
    await asyncio.sleep(0.01)
    assert reports == []
