"""Addresses and credentials, from an option, else a variable, else the config."""

import ipaddress
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, NoReturn
from urllib.parse import unquote, urlsplit

from dbs_service.config import Config
from dbs_service.errors import UserError

_PORTS = {"mqtt": 1883, "mqtts": 8883}
# OpenSSL's codes for a certificate that fails.
_OUT_OF_DATE = (9, 10)
_OTHER_NAME = (62, 64)
_NOT_STRICT = (24, 32, *range(78, 95))


class Address(NamedTuple):
    """A host and a port. To listen on port 0 is to take any free one."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def reachable(self) -> "Address":
        """Where a client on this machine finds a server that listens here."""
        return Address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host), self.port)


@dataclass(frozen=True)
class Broker:
    """A broker and how to log in to it. As text it is a URL with no secret."""

    address: Address
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    embedded: bool = field(default=False, compare=False)

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.address}"


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach a host. No name is looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def listening_address(text: str, place: str) -> Address:
    """Read `HOST:PORT`. A port alone is on loopback."""
    host, _, port = text.strip().removeprefix("http://").removesuffix("/").rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 65536):
        raise UserError(f"{place}: {text!r} is no address; write HOST:PORT, as in 127.0.0.1:8080")
    return Address(host.strip("[]") or "127.0.0.1", int(port))


class Settings:
    """The keys of a table such as `[mqtt]`, each overridden by `DBSMOOTH_<TABLE>_<KEY>`."""

    def __init__(self, config: Config, table: str) -> None:
        self._section = getattr(config, table)
        self._table = table

    def _variable(self, key: str) -> str:
        return f"DBSMOOTH_{self._table}_{key}".upper()

    def place(self, key: str) -> str:
        """Where a setting came from, for a message."""
        variable = self._variable(key)
        return variable if os.environ.get(variable) else f"{self._table}.{key}"

    def text(self, key: str) -> str | None:
        """A setting, or None if it is absent or empty."""
        return os.environ.get(self._variable(key)) or getattr(self._section, key, None) or None

    def flag(self, key: str) -> bool:
        """A setting that is on only if it says `true`."""
        return str(self.text(key)).lower() == "true"

    def file(self, key: str) -> Path | None:
        """The file that a setting names."""
        if (name := self.text(key)) is None:
            return None
        path = Path(name).expanduser()
        if path.is_dir() or not os.access(path, os.R_OK):
            raise UserError(f"{self.place(key)}: cannot read {path}; check its name and its owner")
        return path

    def secret(self, key: str) -> str | None:
        """A secret from its variable, or from the file that `<key>_file` names."""
        if (value := self.text(key)) or (path := self.file(f"{key}_file")) is None:
            return value
        try:
            value = path.read_text("utf-8-sig").rstrip("\r\n")
        except UnicodeError:
            value = ""
        if not value:
            raise UserError(f"{path}: no {key} found; save it there as one line of UTF-8")
        return value


def named_url(config: Config, url: str | None) -> str | None:
    """The URL of the user's own broker, or None if the embedded one is meant."""
    return url or os.environ.get("DBSMOOTH_MQTT") or config.mqtt.url or None


def embedded_address(settings: Settings) -> Address:
    """Where the embedded broker listens."""
    return listening_address(settings.text("listen") or "", settings.place("listen"))


def find_broker(config: Config, url: str | None) -> Broker:
    """The broker to connect to. `url` is the `--mqtt` option."""
    settings = Settings(config, "mqtt")
    username, password = settings.text("username"), settings.secret("password")
    if (url := named_url(config, url)) is None:
        broker = Broker(embedded_address(settings).reachable(), username, password, embedded=True)
    else:
        broker = _from_url(url, username, password, settings)
    if broker.password is not None and broker.username is None:
        raise UserError("the broker's password needs a user name; set mqtt.username")
    if broker.tls is None and (settings.text("ca_file") or settings.text("cert_file")):
        raise UserError(
            f"certificates are set, but {broker} has no TLS; name a broker as mqtts://HOST:PORT"
        )
    return broker


def _from_url(url: str, username: str | None, password: str | None, settings: Settings) -> Broker:
    try:
        parts = urlsplit(url.strip() if "://" in url else f"mqtt://{url.strip()}")
        if not parts.hostname or parts.path.strip("/") or parts.query or parts.fragment:
            raise ValueError
        parts.hostname.encode("idna")
        usual_port = _PORTS[parts.scheme]
        address = Address(parts.hostname, parts.port or usual_port)
    except (ValueError, KeyError):
        # The URL is not repeated: it may hold a password.
        raise UserError(
            "the broker's URL (--mqtt, DBSMOOTH_MQTT or mqtt.url) cannot be read; "
            "write mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS"
        ) from None
    return Broker(
        address,
        unquote(parts.username or "") or username,
        unquote(parts.password or "") or password,
        tls_context(settings) if parts.scheme == "mqtts" else None,
    )


def distrust(error: ssl.SSLCertVerificationError, table: str) -> str:
    """Why a server's certificate fails, and the remedy, as the rest of a sentence about it."""
    if error.verify_code in _NOT_STRICT:
        remedy = (
            "it or its authority's lacks an extension that RFC 5280 asks for, and Python checks "
            "from 3.13 on. Issue them again: the authority's with "
            "basicConstraints=critical,CA:TRUE and keyUsage=critical,keyCertSign, the server's "
            "with subjectAltName and authorityKeyIdentifier=keyid"
        )
    elif error.verify_code in _OUT_OF_DATE:
        remedy = "check this machine's clock, or renew the certificate"
    elif error.verify_code in _OTHER_NAME:
        remedy = "use the host name that it bears, or issue it again with this one"
    else:
        remedy = f"set {table}.ca_file to the certificate of the authority that signed this one"
    return f"is not trusted ({error.verify_message}); {remedy}"


def tls_context(settings: Settings) -> ssl.SSLContext:
    """TLS that verifies the server, from a table's `ca_file`, `cert_file` and `key_file`."""

    def refuse_encrypted_key() -> NoReturn:
        raise UserError(f"{settings.place('key_file')} is encrypted; save it without a passphrase")

    try:
        context = ssl.create_default_context(cafile=settings.file("ca_file"))
    except ssl.SSLError:
        place = settings.place("ca_file")
        raise UserError(f"{place}: no certificate found; name the authority's PEM file") from None
    certificate, key = settings.file("cert_file"), settings.file("key_file")
    if key and not certificate:
        raise UserError(
            f"{settings.place('key_file')} needs {settings.place('cert_file')}; set both"
        )
    if certificate:
        try:
            context.load_cert_chain(certificate, key, password=refuse_encrypted_key)
        except ssl.SSLError:
            raise UserError(
                f"{settings.place('cert_file')}: cannot load {certificate} with its key; "
                f"both must be PEM, and {settings.place('key_file')} the key of this certificate"
            ) from None
    return context
