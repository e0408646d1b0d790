"""OwnTracks Recorder's `.rec` files: on each line a date, a kind and a payload, between tabs."""

import re

import msgspec

from dbs_service.files.dialects import OWNTRACKS
from dbs_service.files.formats.nesting import Nesting
from dbs_service.files.formats.records import Records
from dbs_service.files.header import LINE, Layout
from dbs_service.files.source import DEEPEST_NESTING, Source
from dbs_service.files.table import Table
from dbs_service.text import PADDING

_RECORD = re.compile(r'(?:^|[\r\n]) *\d{4}-\d\d-\d\dT[\d:]{8}Z[ \t]+\S+[ \t]+\{[^\r\n]*"_type"')
_KEYS = ("tst", "lat", "lon", "alt", "acc", "vel", "cog")


def recognises(beginning: str) -> bool:
    """Whether a file that begins so is the Recorder's."""
    return bool(_RECORD.search(beginning, 0, 2**15))


def read(source: Source, layout: Layout) -> Table:
    """The payloads of type `location`, at their own `tst`."""
    records = Records(source.path, _KEYS[:3])
    lines = (line for block in source.lines() for line in LINE.findall(block))
    for number, line in enumerate(lines, 1):
        if not line.strip(PADDING):
            continue
        text = line[max(line.find("{"), 0) :].strip(PADDING).encode(errors="replace")
        if text.count(b"{") + text.count(b"[") > DEEPEST_NESTING:
            Nesting(source.path).follow(text)
        try:
            payload = msgspec.json.decode(text) if text.startswith(b"{") else {}
        except msgspec.DecodeError:
            records.passed_over["damaged record(s)"] += 1
            continue
        if payload.get("_type") == "location":
            records.add({key: payload[key] for key in _KEYS if key in payload}, number)
        else:
            records.passed_over["record(s) of another type"] += 1
    return records.table(layout, OWNTRACKS)
