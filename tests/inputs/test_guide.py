"""The examples in the docs work as printed."""

import json
import re
import tomllib
from pathlib import Path

import pytest

from dbs_service.decode import REASONS, Decoder
from dbs_service.encode import Encoder
from tests.inputs.sites import decode, site

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("text", blocks("connect.md", "toml") + blocks("topics.md", "toml"))
def test_each_piece_of_config_is_accepted(text):
    config = site(**tomllib.loads(text))
    Encoder(config)
    assert Decoder(config).subscriptions


def test_the_guides_mapping_reads_its_payload():
    (payload,) = blocks("connect.md", "json")
    (mapping,) = [text for text in blocks("connect.md", "toml") if "plant/uwb" in text]
    batches, _ = decode(json.loads(payload), "plant/uwb/forklift-3", **tomllib.loads(mapping))
    first, second = batches["forklift-3"]
    assert (first.t, first.sensor, second.sensor) == (1734501485.31, "A", "B")
    assert (first.value, first.noise) == pytest.approx((6.14, 0.08))


def test_every_reason_is_explained():
    page = (DOCS / "topics.md").read_text("utf-8")
    assert [reason for reason in REASONS if f"| `{reason}` |" not in page] == []
