"""What a user is told when the server, the login or the config is not as it must be."""

import pytest
import trustme

from dbs_service.cluster.connection import Connection
from dbs_service.cluster.layout import Layout
from dbs_service.cluster.provision import Provision
from dbs_service.config.snapshot import freeze
from dbs_service.errors import UserError


async def set_up(connection, config, accept_changes=False):
    provision = Provision(config, connection, Layout(config))
    await provision.set_up(accept_changes)
    return provision


async def test_a_stream_without_the_partition_mapping(node, configure):
    config = configure()
    async with node.connect(config) as connection:
        await connection.patient.add_stream(name=Layout(config).stream)
        with pytest.raises(UserError, match=r"lacks the partition mapping; .* delete the stream"):
            await set_up(connection, config)


async def test_another_stream_on_our_topics(node, configure):
    config = configure()
    async with node.connect(config) as connection:
        await connection.patient.add_stream(name="theirs", subjects=[f"{config.mqtt.prefix}.>"])
        with pytest.raises(UserError, match=r"overlap.* no other stream takes"):
            await set_up(connection, config)


async def test_three_replicas_on_one_node(node, configure):
    config = configure({"replicas": 3})
    async with node.connect(config) as connection:
        with pytest.raises(UserError, match=r"is one node, but cluster\.replicas is 3"):
            await set_up(connection, config)


async def test_a_config_that_differs_is_refused_until_it_is_accepted(node, configure):
    changed = configure({"retention": 7200}, smoother={"step": 5})
    async with node.connect(changed) as connection:
        first = await set_up(connection, configure())
        await set_up(connection, configure({"checkpoint_period": 5}, view={"trail": 9}))
        with pytest.raises(UserError, match=r"has 12 partitions, but cluster\.partitions is 5"):
            await set_up(connection, configure({"partitions": 5}), accept_changes=True)
        with pytest.raises(UserError, match=r"differs from the cluster's in cluster\.retention"):
            await set_up(connection, changed)
        with pytest.raises(UserError, match=r"changed \(smoother\.step\).*--accept-changes"):
            await set_up(connection, configure(smoother={"step": 5}))
        await first.check()
        second = await set_up(connection, changed, accept_changes=True)
        stream = Layout(changed).stream
        assert (await connection.patient.stream_info(stream)).config.max_age == 7200
        with pytest.raises(UserError, match="has moved to another config"):
            await first.check()
        await connection.patient.delete_stream(stream)
        with pytest.raises(UserError, match="has been deleted"):
            await second.check()


async def test_a_worker_with_a_file_that_was_left_behind_follows_the_cluster(
    node, configure, caplog
):
    old, new = configure(), configure(smoother={"lag": 5})
    async with node.connect(old) as connection:
        first = await set_up(connection, old)
        await set_up(connection, new)
        await first.check()
        restarted = await set_up(connection, old)
        assert first.configs.snapshot == restarted.configs.snapshot == freeze(new)
        assert "send this worker SIGHUP" in caplog.text
        await restarted.configs.propose(old, False, insist=True)
        await first.check()
        assert first.configs.snapshot == freeze(old)


async def test_a_server_without_jetstream(new_node, configure):
    node = new_node(jetstream=None, mqtt=None)
    with node, pytest.raises(UserError, match="has no JetStream"):
        async with node.connect(configure()):
            pass


async def test_tls_with_a_client_certificate_and_a_password(new_node, configure, tmp_path):
    authority = trustme.CA()
    ca, server, client, secret = (str(tmp_path / name) for name in ("ca", "server", "us", "secret"))
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(server)
    authority.issue_cert("worker").private_key_and_cert_chain_pem.write_to_path(client)
    (tmp_path / "secret").write_text("right\n")
    keys = {"ca_file": ca, "cert_file": client, "username": "us", "password_file": secret}
    tls = {"cert_file": server, "key_file": server, "ca_file": ca, "verify": True, "timeout": 30}
    login = {"user": "us", "password": "right", "timeout": 30}

    async def use(keys):
        async with node.connect(configure(keys), f"tls://127.0.0.1:{node.port}") as connection:
            return await set_up(connection, configure(keys))

    with new_node(tls=tls, authorization=login) as node:
        assert (await use(keys)).identity
        with pytest.raises(UserError, match=r"is not trusted .* set cluster\.ca_file"):
            await use(keys | {"ca_file": None})
        (tmp_path / "secret").write_text("wrong\n")
        with pytest.raises(UserError, match=r"refused us; check cluster\.username") as refusal:
            await use(keys)
        assert "wrong" not in str(refusal.value)


async def test_tls_is_never_given_up_for_a_server_that_has_none(node, configure):
    with pytest.raises(UserError, match="has no TLS"):
        async with node.connect(configure(), f"tls://127.0.0.1:{node.port}"):
            pass


@pytest.mark.parametrize(
    "url", [None, "mqtt://127.0.0.1:1", "nats://us:secret@127.0.0.1", "127.0.0.1:x", "127.0.0.1,"]
)
def test_a_url_that_cannot_be_used(configure, monkeypatch, url):
    monkeypatch.delenv("DBSMOOTH_NATS", raising=False)
    with pytest.raises(UserError, match="nats://HOST:PORT") as refusal:
        Connection(configure(), url)
    assert "secret" not in str(refusal.value)
