import re
from pathlib import Path

import msgspec
import numpy as np
import pytest

from dbs_service.config.load import load_config, parse_config
from dbs_service.config.review import doubts
from dbs_service.config.tracking import SignalMapSection
from dbs_service.config.write import config_text, write_config
from dbs_service.errors import UserError
from tests.support.engine import range_site

SITE = '[sensors."Küche"]\nkind = "range"\nposition = [1.0, 2.0]\n'
SAME = {
    "byte-order mark": SITE.encode("utf-8-sig"),
    "utf-16": SITE.encode("utf-16"),
    "cp1252": SITE.encode("cp1252"),
    "a comment in an unknown code page": "# 厨房\n".encode("gbk") + SITE.encode(),
    "cr": SITE.replace("\n", "\r"),
    "crlf": SITE.replace("\n", "\r\n"),
    "no-break spaces": SITE.replace(" ", "\xa0"),
    "decomposed accents": SITE.replace("ü", "u\u0308"),
    "whole numbers": SITE.replace(".0", ""),
    "code fence": f"```toml\n{SITE}```\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_an_untidy_config_loads_as_the_clean_one(save, content):
    sensors = load_config(save(content, "site.toml")).sensors
    assert {name: (s.kind, s.position) for name, s in sensors.items()} == {
        "Küche": ("range", (1, 2))
    }


TDOA = '[sensors.B]\nkind = "tdoa"\nposition = [0, 0]\n'
MISTAKES = [
    ("", "sensors is empty"),
    ("version = 2\nnew = 1", "has version 2, and this dbsmooth reads version 1; upgrade"),
    ("version = 0", "version is 0; choose from 1"),
    (SITE + "nosie = 1", 'sensors."Küche".nosie is not a known key; did you mean "noise"?'),
    (SITE + "[smoothr]", 'smoothr is not a known key; did you mean "smoother"?'),
    ("lag = 2\n" + SITE, "lag is not a known key; it belongs under [smoother]"),
    (SITE + "[kinds.rsi]", 'kinds.rsi is not a known key; did you mean "rssi"?'),
    (SITE.replace("range", "Range"), '"Küche".kind is "Range"; did you mean "range"?'),
    (SITE.replace('kind = "range"', ""), '"Küche".kind is missing; add it: range, rssi'),
    (SITE + "noise = 0", '"Küche".noise is 0; give a number > 0'),
    (SITE + 'noise = "0.5"', '"Küche".noise is "0.5"; write it without quotes'),
    (SITE + "offset = nan", '"Küche".offset is nan; give a finite number'),
    (SITE.replace("2.0", "inf"), '"Küche".position[2] is inf'),
    (SITE.replace("2.0", "1e300"), '"Küche".position is too far'),
    (SITE.replace("2.0", "2, 3, 4"), '"Küche".position is wrong; give an array of length <= 3'),
    (SITE + "outliers = 0.6\nblocked = 0.5", "keep outliers + blocked below 1"),
    ('[sensors.A]\nkind = "rssi"', "sensors.A.position is missing"),
    ('[sensors."*"]\nkind = "range"', "stands only for fixes"),
    (SITE + "[site]\ndimensions = 3", '"Küche".position has no z'),
    (SITE + TDOA, "sensors.B.reference is missing"),
    (SITE + TDOA + 'reference = "Kuche"', 'which is no sensor; did you mean "Küche"?'),
    (TDOA + 'reference = "B"', "each tdoa sensor is its own reference"),
    (SITE + 'reference = "Küche"', "only for a sensor of kind tdoa"),
    (
        SITE.replace("range", "rssi")
        + "signal_map = {corner=[0,0], spacing=1, values=[[1,2],[3]]}",
        "signal_map.values needs rows of one length",
    ),
    (SITE + "[site]\nbounds = [[0, 5], [9, 5]]", "site.bounds encloses nothing"),
    (SITE + "[site]\nbounds = [[0, 0, 0], [9, 9]]", "site.bounds needs two corners"),
    (SITE + "[site]\norigin = [136.9, 35.2]", "site.origin is not on Earth"),
    (SITE + '[site]\ntimezone = "Berlin"', 'site.timezone is wrong: "Berlin" is no time zone'),
    (SITE + "[smoother]\nlag = 5000", "smoother.lag is 5000 s, over 20,000 steps of 0.1 s"),
    (SITE + "[smoother]\nperiod = 0.01", "smoother.period is 0.01 s, less than a step"),
    (SITE + "[smoother]\nparticles = 1.5", "smoother.particles is 1.5; give a whole number"),
    (SITE + '[smoother]\nparticles = 0\nexchange = "paper"', "smoother.particles is 0"),
    (SITE + '[motion]\nmodel = "constant_velocity"\ndamping_time = 2', "motion.damping_time"),
    (SITE + '[inputs]\npreset = "ttn"', "give an array, as in [[inputs]]"),
    (SITE + '[[inputs]]\npreset = "ttn"\n[[inputs]]\ntopc = "a"', "inputs[2].topc is not"),
    (SITE + "noise = 0,5", "line 4: not valid TOML"),
    (SITE + "noise = 0,5", "write decimals with a point"),
    (SITE.replace('"range"', "range"), "put text in quotes"),
    (SITE.replace('"range"', "“range”"), "use straight quotes"),
    (SITE + SITE, "give each table and key once"),
    (SITE.replace("Küche", "厨房").encode("gbk"), "is not UTF-8"),
]


@pytest.mark.parametrize(("content", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_names_the_file_the_key_and_the_remedy(save, content, message):
    with pytest.raises(UserError, match=r"^site\.toml.*" + re.escape(message)):
        load_config(save(content, "site.toml"))


@pytest.mark.parametrize("line", ["password = 'hunter2'", "url = mqtt://a:hunter2@h", "url = 2"])
def test_no_secret_is_repeated_in_a_message(line):
    with pytest.raises(UserError) as error:
        parse_config(f"{SITE}[mqtt]\n{line}", "site.toml")
    assert "hunter2" not in str(error.value) and " is 2" not in str(error.value)


FULL = (
    SITE
    + """
[sensors."a.b \\"c\\"\\n]"]
kind = "rssi"
position = [0.1, 1e-7, 3]
signal_map = { corner = [0, 0], spacing = 0.5, values = [[1, 2], [3, 4], [5, 6]] }
[site]
bounds = [[0, 0], [9, 9]]
[kinds.rssi]
exponent = 2.5
[[inputs]]
topic = "a/{tag}"
match = { "a.b" = [1, "x"], c = true }
[[inputs]]
preset = "ttn"
[names.tracks]
"AA:BB" = "keys"
[state]
folder = "state"
"""
)


def test_a_written_config_loads_as_it_was():
    config = parse_config(FULL, "full")
    text = config_text(config, "Fitted.\nx = 1\x1b")
    assert parse_config(text, "written") == config
    assert "values = [\n    [1.0, 2.0],\n" in text and "[smoother]" not in text


def test_numpy_numbers_are_written_as_plain_ones():
    config = parse_config(SITE.replace("range", "rssi"), "site")
    grid = SignalMapSection((0, 0), np.float64(0.5), tuple(map(tuple, np.eye(2))))
    config.sensors["Küche"] = msgspec.structs.replace(config.sensors["Küche"], signal_map=grid)
    assert parse_config(config_text(config), "written").sensors["Küche"].signal_map == grid


def test_paths_count_from_the_config_wherever_it_is_written(save):
    config = load_config(save(FULL, "a/site.toml"))
    assert Path(config.state.folder) == Path("a/state").absolute()
    for copy in (Path("a/copy.toml"), Path("b/copy.toml")):
        write_config(config, copy)
        assert load_config(copy) == config
    assert 'folder = "state"' in Path("a/copy.toml").read_text("utf-8")


@pytest.mark.parametrize(("corner", "doubted"), [(0, False), (100, True)])
def test_bounds_far_from_every_sensor_are_doubted(corner, doubted):
    config = range_site(site={"bounds": [[corner] * 2, [corner + 20] * 2]})
    assert any("far from every sensor" in doubt for doubt in doubts(config)) == doubted
