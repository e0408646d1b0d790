"""The stored form of a track: a version byte, msgpack, and a checksum of both."""

import zlib
from hashlib import sha256

import msgspec

from dbs_service.config import Config
from dbs_service.engine.context import Context
from dbs_service.engine.track import Track, TrackState
from dbs_service.errors import UserError

VERSION = 1
_REMEDY = "move the stored state aside to start the tracks anew"
_SMOOTHER_V1 = {
    "method": "sdbsa",
    "exchange": "extrinsic",
    "particles": 256,
    "iterations": 1,
    "trajectories": 100,
    "reuse_weights": True,
    "drift_states": 16,
    "seed": 0,
}

_encoder = msgspec.msgpack.Encoder()
_decoder = msgspec.msgpack.Decoder(TrackState)


def dump_track(track: Track) -> bytes:
    """Everything that a track needs to carry on with the same outputs."""
    blob = bytearray([VERSION])
    _encoder.encode_into(track.dump(), blob, 1)
    blob += zlib.crc32(blob).to_bytes(4)
    return bytes(blob)


class SetAside:
    """Tracks as they were at a checkpoint. Each is dumped when it is taken, or is about to change.

    Dumping a thousand at once would hold up every reading for a tenth of a second.
    """

    def __init__(self) -> None:
        self.waiting: dict[str, Track] = {}
        self._blobs: dict[str, bytes] = {}

    def keep(self, *names: str) -> None:
        """Call it before these tracks change."""
        for name in names:
            if (track := self.waiting.pop(name, None)) is not None:
                self._blobs[name] = dump_track(track)

    def take(self, size: float) -> dict[str, bytes]:
        """Some of the tracks, of about so many bytes in all; none once all have been taken."""
        piece: dict[str, bytes] = {}
        while size > 0 and (self._blobs or self.waiting):
            if self._blobs:
                name, blob = self._blobs.popitem()
            else:
                name, track = self.waiting.popitem()
                blob = dump_track(track)
            piece[name], size = blob, size - len(blob)
        return piece


def load_track(context: Context, name: str, blob: bytes) -> Track:
    """The track that `dump_track` stored under a config with the same fingerprint."""
    content = memoryview(blob)[:-4]
    if not content or zlib.crc32(content).to_bytes(4) != blob[-4:]:
        raise UserError(f"the checkpoint of track {name!r} is damaged; {_REMEDY}")
    if blob[0] != VERSION:
        raise UserError(
            f"the checkpoint of track {name!r} has format {blob[0]}, and this dbsmooth reads "
            f"format {VERSION}; run the version that wrote it, or {_REMEDY}"
        )
    try:
        return Track.load(context, name, _decoder.decode(content[1:]))
    except (msgspec.DecodeError, ValueError) as error:
        problem = f"the checkpoint of track {name!r} does not suit this model ({error})"
        raise UserError(f"{problem}; {_REMEDY}") from error


def fingerprint(config: Config, lag: float | None = None) -> str:
    """Version 1 of the digest of all in a config that decides the numbers.

    Stored state holds it, so it follows what the file says and the defaults of version 1 alone.
    """
    smoother = {
        key: value
        for key, value in msgspec.to_builtins(config.smoother).items()
        if key not in ("step", "lag", "period") and (key, value) not in _SMOOTHER_V1.items()
    }
    decisive = (
        _timing_v1(config, lag),
        smoother,
        msgspec.structs.replace(config.site, timezone=None),
        config.motion,
        sorted(config.kinds.items()),
        list(config.sensors.items()),
        config.model,
    )
    return sha256(msgspec.json.encode(decisive)).hexdigest()


def step_v1(config: Config) -> float:
    """The step of the tracks that were stored with this config's fingerprint alone."""
    return _timing_v1(config, None)[0]


def _timing_v1(config: Config, lag: float | None) -> tuple[float, float, float]:
    """The step, lag and period that version 1 gave a config."""
    kinds, given = {sensor.kind for sensor in config.sensors.values()}, config.smoother
    if config.model is not None:
        step, usual_lag, period = 1.0, 10.0, 5.0
    elif "gnss" in kinds and kinds <= {"gnss", "rssi"}:
        step, usual_lag, period = 0.1, 10.0, 2.0
    elif kinds == {"rssi"}:
        step, usual_lag, period = 0.5, 10.0, 2.0
    else:
        step, usual_lag, period = 0.1, 2.0, 1.0
    step = given.step or step
    if lag is None:
        lag = usual_lag if given.lag is None else given.lag
    return step, float(lag), given.period or max(period, step)
