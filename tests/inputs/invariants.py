"""What holds for any message whatever. The property tests and the fuzzer both check it."""

import math

from dbs_service.config.presets import PRESET_NAMES
from dbs_service.decode import REASONS, Decoder
from dbs_service.decode.fields import NUMBERS, measures
from dbs_service.encode import encode_readings
from dbs_service.topics import escape
from tests.inputs.sites import site
from tests.inputs.sources import SOURCES

OWN = {
    **{"topic": "own/{tag}", "track": "{tag}{id|$.id.0}", "sensor": "{s}", "each": "seen"},
    **{"value": "value", "t": "t", "time_format": "%Y-%m-%d %H:%M:%S", "scale": 1e200},
    **{"power": "power", "match": {"k": ["a", 1, "*"]}, "uppercase": True},
}
CONFIG = site(
    inputs=[OWN, *({"preset": name} for name in PRESET_NAMES)], site={"timezone": "Europe/Vienna"}
)
DECODER = Decoder(CONFIG)
SAMPLES = [
    ("dbs/readings/tag", [{"t": 1734501485.31, "sensor": "A", "value": 6.14, "noise": 0.1}] * 2),
    ("dbs/readings/tag", {"t": "2024-10-27 02:30:00.5", "lat": 48.2, "lon": 16.4, "value": [1.0]}),
    ("own/a", {"id": 1, "k": 1, "t": "2024-12-18 06:58:05", "seen": [{"s": "A", "value": "2"}]}),
    *(next(source.traffic(1734501485.0, 3.0, 4.0)) for source in SOURCES.values()),
]


def check_message(topic, payload, retained):
    """Nothing raises; what is let through is sound, and survives being sent again natively."""
    batches, refusals = DECODER.decode(topic, payload, retained)
    assert batches or refusals
    for refusal in refusals:
        assert refusal.reason in REASONS and refusal.count > 0
        assert refusal.detail.isprintable() and len(refusal.detail) < 2000
    for track, readings in batches:
        assert 0 < len(track) <= CONFIG.limits.id_length and escape(track)
        for reading in readings:
            check_reading(reading, retained)
        again = encode_readings("dbs", track, readings)
        if len(again.payload) <= CONFIG.limits.payload_bytes:
            assert DECODER.decode(again.topic, again.payload).batches == [(track, readings)]


def check_reading(reading, retained):
    assert measures(reading) and not (retained and reading.t is None)
    assert type(reading.sensor) is str and len(reading.sensor) <= CONFIG.limits.id_length
    numbers = [getattr(reading, name) for name in ("t", *NUMBERS) if name != "value"]
    numbers += reading.value if isinstance(reading.value, list) else [reading.value]
    assert all(n is None or (type(n) is float and math.isfinite(n)) for n in numbers)
