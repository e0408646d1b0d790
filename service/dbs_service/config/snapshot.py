"""The part of a config that decides the output, as it is stored beside the tracks that it made."""

from dataclasses import fields

import msgspec
from msgspec.structs import replace

from dbs_core.settings import Settings
from dbs_service.config import Config, resolve
from dbs_service.config.service import MqttSection
from dbs_service.errors import UserError

VERSION = 1
_MODEL_KEYS = (*(field.name for field in fields(Settings)), "drift_states", "seed")


class _Snapshot(msgspec.Struct):
    """`step` is the one in force. A later version's default, or another sensor, may differ."""

    version: int
    step: float
    config: msgspec.Raw


def freeze(config: Config, lag: float | None = None, step: float | None = None) -> bytes:
    """A snapshot, with `lag` and `step` in place of the config's. It holds no address or secret."""
    blank = Config()
    kept = replace(
        config,
        smoother=config.smoother if lag is None else replace(config.smoother, lag=float(lag)),
        floors={name: replace(floor, plan=None) for name, floor in config.floors.items()},
        zones={key: replace(zone, file=None) for key, zone in config.zones.items()},
        mqtt=MqttSection(prefix=config.mqtt.prefix),
        **{name: getattr(blank, name) for name in ("http", "state", "view", "cluster")},
    )
    body = msgspec.Raw(msgspec.msgpack.encode(kept))
    return msgspec.msgpack.encode(_Snapshot(VERSION, step or resolve.timing(config).step, body))


def thaw(snapshot: bytes) -> Config:
    """The config in a snapshot."""
    try:
        stored = msgspec.msgpack.decode(snapshot, type=_Snapshot)
        if stored.version != VERSION:
            raise msgspec.DecodeError(f"it has version {stored.version}")
        config = msgspec.msgpack.decode(stored.config, type=Config)
    except msgspec.DecodeError as error:
        raise UserError(f"the stored config cannot be read ({error}); upgrade dbsmooth") from None
    if resolve.timing(config).step == stored.step:
        return config
    return replace(config, smoother=replace(config.smoother, step=stored.step))


def breaks(old: Config, new: Config) -> list[str]:
    """The keys whose change no track can outlive."""
    # With no fixes, an origin only adds latitude and longitude to the estimates.
    is_local = old.site.origin is None and not resolve.takes_degrees(old)
    changed = {
        "site.origin": old.site.origin != new.site.origin and not is_local,
        "site.rotation": old.site.rotation != new.site.rotation and not is_local,
        "site.dimensions": old.site.dimensions != new.site.dimensions,
        "model.factory": old.model != new.model,
        "smoother.step": resolve.timing(old).step != resolve.timing(new).step,
    }
    for key in _MODEL_KEYS:
        changed[f"smoother.{key}"] = getattr(old.smoother, key) != getattr(new.smoother, key)
    return [key for key, differs in changed.items() if differs]
