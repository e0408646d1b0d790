"""The stored form of a track: a version byte, msgpack, and a checksum of both."""

import zlib
from hashlib import sha256

import msgspec

from dbs_service.config import Config, resolve
from dbs_service.engine.context import Context
from dbs_service.engine.track import Track, TrackState
from dbs_service.errors import UserError

VERSION = 1
_REMEDY = "move the stored state aside to start the tracks anew"

_encoder = msgspec.msgpack.Encoder()
_decoder = msgspec.msgpack.Decoder(TrackState)


def dump_track(track: Track) -> bytes:
    """Everything that a track needs to carry on with the same outputs."""
    blob = bytearray([VERSION])
    _encoder.encode_into(track.dump(), blob, 1)
    blob += zlib.crc32(blob).to_bytes(4)
    return bytes(blob)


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
    """A digest of all in a config that decides the numbers. Checkpoints are good for it alone."""
    timing = resolve.timing(config)
    decisive = (
        timing if lag is None else timing._replace(lag=float(lag)),
        msgspec.structs.replace(config.smoother, step=None, lag=None, period=None),
        msgspec.structs.replace(config.site, timezone=None),
        config.motion,
        sorted(config.kinds.items()),
        list(config.sensors.items()),
        config.model,
    )
    return sha256(msgspec.json.encode(decisive)).hexdigest()
