"""TLS, passwords, the token, and what reaches the log."""

import asyncio
import logging
import socket
import ssl
import subprocess
from contextlib import asynccontextmanager, nullcontext

import aiohttp
import pytest
import trustme

from benchmarks import traffic
from dbs_service.broker import EmbeddedBroker
from dbs_service.config import Config
from dbs_service.config.load import load_config
from dbs_service.config.service import MqttSection
from dbs_service.endpoints import Address, Broker, find_broker, listening_address
from dbs_service.errors import UserError
from dbs_service.logs import Warnings
from dbs_service.mqtt import BrokerError, connect
from dbs_service.web import server
from dbs_service.web.live import LiveView
from tests.service.flows import FILTERED, send
from tests.support.brokers import Client, Mosquitto
from tests.support.programs import require
from tests.support.service import Serve

PASSWORD, TOKEN = 'pass w$rd"\\é<1', "token-of-the-test"


@pytest.fixture
def guarded(tmp_path):
    """A Mosquitto that wants TLS, a client certificate and a password; and a config's keys."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    trustme.CA().cert_pem.write_to_path(tmp_path / "stranger.pem")
    for name, subject in (("broker", "127.0.0.1"), ("client", "client.test")):
        issued = authority.issue_cert(subject)
        issued.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        issued.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    (tmp_path / "password").write_text(PASSWORD + "\r\n")
    users = tmp_path / "users"
    subprocess.run([require("mosquitto_passwd"), "-c", "-b", users, "me", PASSWORD], check=True)
    settings = (
        f"cafile {tmp_path}/ca.pem\ncertfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.key\n"
        f"require_certificate true\npassword_file {users}\n"
    )
    with Mosquitto(tmp_path / "mosquitto", settings) as mosquitto:
        yield {
            "url": f"mqtts://{mosquitto.broker.address}",
            "username": "me",
            "password_file": "password",
            "ca_file": "ca.pem",
            "cert_file": "client.pem",
            "key_file": "client.key",
        }


def site_with(folder, keys):
    lines = [f'{key} = "{value}"' for key, value in keys.items() if value]
    return traffic.write_site(folder, "\n".join(["[mqtt]", *lines]))


def test_the_service_logs_in_over_tls_and_shows_no_secret(tmp_path, guarded):
    site = site_with(tmp_path, guarded)
    with (
        Serve(site, "--state", tmp_path / "state", env={"DBSMOOTH_HTTP_TOKEN": TOKEN}) as service,
        Client(find_broker(load_config(site), None), FILTERED) as client,
    ):
        send(client, traffic.steps(1, 20))
        service.wait_for(lambda: client.messages)
        paths = ("/", "/metrics", "/live/site", "/live/frame")
        pages = [service.get(path, Authorization=f"Bearer {TOKEN}") for path in paths]
        with socket.create_connection(("127.0.0.1", int(service.http_url.split(":")[2]))) as raw:
            raw.sendall(f"GET / HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\0\r\n\r\n".encode())
            assert b" 400 " in raw.recv(100)
    assert [status for status, _ in pages] == [200] * 4
    assert "tag0" in pages[-1][1]
    stored = (tmp_path / "state" / "state.sqlite").read_text(errors="ignore")
    for text in (service.log, stored, *(page for _, page in pages)):
        assert "w$rd" not in text
        assert TOKEN not in text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ca_file": None}, "not trusted.*mqtt.ca_file"),
        ({"ca_file": "stranger.pem"}, "not trusted"),
        ({"url": ("127.0.0.1", "localhost")}, "not trusted.*mismatch"),
        ({"cert_file": None, "key_file": None}, "mqtt.cert_file"),
        ({"username": "you"}, "refused us.*mqtt.username"),
        ({"key_file": "broker.key"}, "the key of this certificate"),
        ({"ca_file": "password"}, "no certificate found"),
        ({"password_file": "absent"}, "mqtt.password_file: cannot read"),
        ({"url": ("mqtts", "mqtt")}, "has no TLS"),
        ({"url": ("mqtts", "mqtt"), "ca_file": None, "cert_file": None}, "write mqtts://"),
    ],
)
async def test_a_wrong_setting_is_named_and_nothing_connects(tmp_path, guarded, change, message):
    keys = guarded | change | {"url": guarded["url"].replace(*change.get("url", ("", "")))}
    with pytest.raises(UserError, match=message) as caught:
        async with connect(find_broker(load_config(site_with(tmp_path, keys)), None)):
            pass
    assert "w$rd" not in str(caught.value)


@pytest.mark.parametrize("as_advised", [False, True])
async def test_a_certificate_that_python_3_13_refuses_gets_a_remedy_that_works(
    tmp_path, as_advised
):
    """Without the advice, these are the commands of Mosquitto's manual."""

    def openssl(arguments):
        command = [require("openssl"), *arguments.split()]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    usage = "-addext keyUsage=critical,keyCertSign" * as_advised
    extensions = "subjectAltName=DNS:localhost\nauthorityKeyIdentifier=keyid\n"
    (tmp_path / "extensions").write_text(extensions)
    openssl(
        f"req -new -x509 -nodes -extensions v3_ca -subj /CN=ca -keyout ca.key -out ca.crt {usage}"
    )
    openssl("req -new -nodes -subj /CN=localhost -keyout server.key -out server.csr")
    signing = "-CA ca.crt -CAkey ca.key -CAcreateserial" + " -extfile extensions" * as_advised
    openssl(f"x509 -req -in server.csr -out server.crt {signing}")
    settings = (
        f"allow_anonymous true\ncertfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key"
    )
    with Mosquitto(tmp_path / "mosquitto", settings) as mosquitto:
        keys = {"url": f"mqtts://localhost:{mosquitto.broker.address.port}", "ca_file": "ca.crt"}
        broker = find_broker(load_config(site_with(tmp_path, keys)), None)
        broker.tls.verify_flags |= ssl.VERIFY_X509_STRICT  # As it is from Python 3.13 on.
        refusal = pytest.raises(BrokerError, match=r"^(?!.*ca_file).*3\.13.*keyUsage=critical")
        with nullcontext() if as_advised else refusal:
            async with connect(broker) as link:
                await link.subscribe(["t"])


def test_an_option_beats_a_variable_which_beats_the_config(monkeypatch):
    assert str(find_broker(Config(), None)) == "mqtt://127.0.0.1:1883"
    config = Config(mqtt=MqttSection(url="mqtts://config.test", username="me"))
    assert str(find_broker(config, None)) == "mqtts://config.test:8883"
    monkeypatch.setenv("DBSMOOTH_MQTT", "variable.test:1")
    monkeypatch.setenv("DBSMOOTH_MQTT_PASSWORD", PASSWORD)
    assert find_broker(config, None) == Broker(Address("variable.test", 1), "me", PASSWORD)
    assert find_broker(config, "mqtt://u:p%40@[::1]:2") == Broker(Address("::1", 2), "u", "p@")


@pytest.mark.parametrize(
    "url", ["http://u:secret@h", "mqtt://u:secret", "mqtt://u:secret/x@h", "mqtt://", "mqtt://a..b"]
)
def test_a_bad_url_is_not_repeated(url):
    with pytest.raises(UserError, match="write mqtt://HOST:PORT") as caught:
        find_broker(Config(), url)
    assert "secret" not in str(caught.value)


def test_a_port_alone_is_on_loopback():
    assert listening_address("80", "--http") == listening_address(":80", "") == ("127.0.0.1", 80)
    with pytest.raises(UserError, match=r"--http: .* write HOST:PORT"):
        listening_address("localhost:65536", "--http")


async def test_the_embedded_broker_needs_credentials_beyond_loopback_and_checks_them(tmp_path):
    with pytest.raises(UserError, match=r"mqtt\.username.*mqtt\.allow_anonymous"):
        EmbeddedBroker(tmp_path, Address("0.0.0.0", 0))
    with EmbeddedBroker(tmp_path, username="me", password=PASSWORD) as embedded:
        async with connect(embedded.broker) as link:
            await link.subscribe(["t"])
        for login in ((None, None), ("me", "wrong")):
            with pytest.raises(BrokerError, match="refused us"):
                async with connect(Broker(embedded.broker.address, *login)):
                    pass
        files = [path for path in tmp_path.rglob("*") if path.is_file()]
        assert not any(b"w$rd" in path.read_bytes() for path in files)


class Idle:
    def unready(self):
        return None

    async def scrape(self):
        return b"dbs_ready 1\n"


@asynccontextmanager
async def http(site, option="127.0.0.1:0"):
    """A function that gives the status of a page."""
    config = load_config(site)
    async with (
        server.serve_http(config, option, Idle(), LiveView(config, site.parent)) as url,
        aiohttp.ClientSession() as session,
    ):

        async def status(path, headers=None):
            async with session.get(url + path, headers=headers) as response:
                return response.status

        status.url = url
        yield status


async def test_on_loopback_no_other_sites_page_can_read(site):
    async with http(site) as status:
        for path in ("/live/frame", "/metrics"):
            assert await status(path) == 200
            assert (
                await status(path, {"Host": "localhost:1", "Origin": "http://localhost:1"}) == 200
            )
            for headers in (
                {"Host": "rebound.test"},
                {"Host": "localhost.rebound.test"},
                {"Origin": "http://other.test"},
                {"Sec-Fetch-Site": "cross-site"},
            ):
                assert await status(path, headers) == 403
        assert await status("/", {"Sec-Fetch-Site": "cross-site"}) == 200
        assert await status("/healthz", {"Host": "pod.test"}) == 200


@pytest.mark.parametrize(
    ("variables", "bare", "with_token"),
    [({}, 403, 403), ({"TOKEN": TOKEN}, 401, 200), ({"ALLOW_ANONYMOUS": "true"}, 200, 200)],
)
async def test_beyond_loopback_positions_need_a_token_or_leave(
    site, monkeypatch, variables, bare, with_token
):
    monkeypatch.setattr(server, "is_loopback", lambda _: False)
    for name, value in variables.items():
        monkeypatch.setenv(f"DBSMOOTH_HTTP_{name}", value)
    async with http(site) as status:
        for path in ("/", "/live/site", "/live/frame"):
            assert await status(path) == bare
            assert await status(path, {"Authorization": f"Bearer {TOKEN[:-1]}é"}) == bare
            assert await status(path, {"Authorization": f"Bearer {TOKEN}"}) == with_token
        statuses = await asyncio.gather(*map(status, ("/healthz", "/readyz", "/metrics")))
        assert statuses == [200] * 3


async def test_a_busy_port_is_an_error_only_if_it_was_asked_for(site, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setattr(server, "_USUAL_ADDRESS", busy := Address(*taken.getsockname()))
        async with http(site, None) as status:
            assert status.url != f"http://{busy}"
            assert await status("/healthz") == 200
        with pytest.raises(UserError, match=f"--http: {busy} is in use"):
            async with http(site, str(busy)):
                pass


def test_a_flood_of_warnings_is_bounded_and_hides_no_other_kind(caplog):
    now = 0.0
    warnings = Warnings(lambda: now)
    with caplog.at_level(logging.WARNING):
        for count in range(100_000):
            now = count / 1000
            warnings.warn("flood", f"sensor {count}", lambda: "flood")
            warnings.warn("steady", "one sensor", lambda: "steady")
    assert caplog.text.count("flood") == 5 + 9
    assert [line for line in caplog.messages if "steady" in line] == [
        "steady",
        "steady (59,999 more like it not shown)",
    ]
