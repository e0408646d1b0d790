import re
from pathlib import Path

import pytest

from dbs_service.config import resolve
from dbs_service.config.load import load_config, parse_config
from dbs_service.config.presets import PRESET_NAMES, load_preset
from dbs_service.endpoints import find_broker

SITE = Path("site.toml")
SENSORS = "sensor,x,y,z\nA,0,0,2\nB,10,0,2.5\nC,0,8,2\n"


@pytest.fixture
def init(dbsmooth, save):
    def run(sensors, *arguments, **options):
        return dbsmooth("init", "--sensors", save(sensors, "sensors.csv"), *arguments, **options)

    return run


def test_a_list_of_sensors_becomes_a_site_that_passes_check(init, dbsmooth):
    assert "3 range sensors" in init(
        SENSORS, "--kind", "range", "--height", 1, "--bounds", "-1,0,9,8"
    )
    config = load_config(SITE)
    assert (config.site.height, config.site.bounds) == (1, ((-1, 0), (9, 8)))
    assert [(name, s.kind, s.position) for name, s in config.sensors.items()] == [
        ("A", "range", (0, 0, 2)),
        ("B", "range", (10, 0, 2.5)),
        ("C", "range", (0, 8, 2)),
    ]
    assert (config.smoother.lag, config.motion.noise) == (None, None)
    assert "site.toml is valid" in dbsmooth("check", SITE)


@pytest.mark.parametrize("source", ["--kind=range", "--kind=rssi", "--preset=espresense"])
def test_the_comments_show_the_defaults_in_force(init, source):
    init(SENSORS, source)
    text, count = re.subn(r"(?m)^# (\w+ = )", r"\1", SITE.read_text())
    before, after = load_config(SITE), parse_config(text, "uncommented")
    assert count >= 4
    assert resolve.timing(before) == resolve.timing(after)
    assert resolve.site(before) == resolve.site(after)


def test_any_name_is_quoted_safely(init):
    init('sensor,x,y\n"a""]\n[mqtt",0,0\nAA:BB.1,1,0\n007,0,1\nc:\\x,1,1\n', "--kind", "rssi")
    assert list(load_config(SITE).sensors) == ['a"]\n[mqtt', "AA:BB.1", "007", "c:\\x"]


def test_a_rerun_succeeds_and_loses_no_edit(init):
    init(SENSORS, "--kind", "range")
    assert "kept" not in init(SENSORS, "--kind", "range")
    for edit, backup in (("# one", "site.toml.bak"), ("# two", "site.toml.bak2")):
        SITE.write_text(edit)
        assert f"kept as {backup}" in init(SENSORS, "--kind", "range")
    assert [Path(f"site.toml.bak{n}").read_text() for n in ("", 2)] == ["# one", "# two"]


def test_columns_give_kinds_references_and_noise(init):
    init(
        "Name;X;Y;Kind;Reference;Noise\nA;0;0;TDoA;;\nB;9,5;0;tdoa;A;0,25\nC;0;9;;;\ncam;;;position;;",
        "--kind=bearing",
    )
    assert [(s.kind, s.reference, s.noise) for s in load_config(SITE).sensors.values()] == [
        ("tdoa", "A", None),
        ("tdoa", "A", 0.25),
        ("bearing", None, None),
        ("position", None, None),
    ]


def test_tdoa_takes_the_first_sensor_as_reference_and_says_so(init):
    assert 'against "A"' in init(SENSORS, "--kind", "tdoa")
    assert {sensor.reference for sensor in load_config(SITE).sensors.values()} == {"A"}


def test_degrees_set_an_origin_even_across_the_antimeridian(init):
    init(
        "sensor,lat,lon,alt\nA,0,179.9995,30\nB,0,-179.9995,20\nC,0.001,179.9995,25", "--kind=rssi"
    )
    config = load_config(SITE)
    assert config.site.origin == (0, 179.9995, 20)
    assert [s.position for s in config.sensors.values()] == [
        (0, 0, 10),
        (111.319, 0, 0),
        (0, 110.574, 5),
    ]


@pytest.mark.parametrize("kind", ["gnss", "position"])
def test_fixes_need_no_sensors(dbsmooth, kind):
    dbsmooth("init", "--kind", kind, "--dimensions", 3)
    config = load_config(SITE)
    assert {name: sensor.kind for name, sensor in config.sensors.items()} == {"*": kind}
    assert config.site.dimensions == 3


@pytest.mark.parametrize("name", PRESET_NAMES)
def test_every_preset_passes_check(dbsmooth, save, name):
    preset = load_preset(name)
    if preset.sensors:
        assert preset.sensors in dbsmooth("init", "--preset", name, fails=True)
    dbsmooth("init", "--preset", name, *(["--sensors", save(SENSORS)] if preset.sensors else []))
    config = load_config(SITE)
    assert [source.preset for source in config.inputs] == [name]
    assert {sensor.kind for sensor in config.sensors.values()} == {preset.kind}
    assert "is valid" in dbsmooth("check", SITE)


def test_several_presets_feed_one_site(init):
    printed = init(SENSORS, "--preset", "espresense", "--preset", "owntracks", "--origin", "48,11")
    config = load_config(SITE)
    assert [source.preset for source in config.inputs] == ["espresense", "owntracks"]
    assert {sensor.kind for sensor in config.sensors.values()} == {"rssi", "gnss"}
    assert config.site.origin == (48, 11) and "until [site] has an origin" not in printed


def test_the_broker_is_stored_with_its_password_apart(dbsmooth):
    printed = dbsmooth("init", "--kind=gnss", "--mqtt", "mqtt://ann:s%40cret@127.0.0.1:1999")
    broker = find_broker(load_config(SITE), None)
    assert (str(broker), broker.username) == ("mqtt://127.0.0.1:1999", "ann")
    assert broker.password == "s@cret"
    assert "cret" not in printed + SITE.read_text()
    assert Path("site.password").stat().st_mode & 0o077 == 0


def test_options_come_from_variables(dbsmooth, monkeypatch):
    monkeypatch.setenv("DBSMOOTH_KIND", "gnss")
    monkeypatch.setenv("DBSMOOTH_OUTPUT", "car.toml")
    dbsmooth("init")
    assert load_config(Path("car.toml")).sensors["*"].kind == "gnss"


def test_sensors_on_a_line_get_a_remark(init):
    assert "on one line" in init("sensor,x,y\nA,0,0\nB,5,5\nC,9,9\n", "--kind", "range")
    assert "mirror" not in init(SENSORS, "--kind", "range")


@pytest.mark.parametrize(
    ("sensors", "arguments", "message"),
    [
        (SENSORS, "", "add --kind"),
        (SENSORS, "--kind rnage", 'did you mean "range"?'),
        (SENSORS, "--preset nothing", "choose from"),
        (SENSORS, "--kind range --preset espresense", "needs sensors of kind rssi"),
        (SENSORS, "--kind range --bounds 1,2,3", "give 4 numbers"),
        (SENSORS, "--kind range --height nan", "site.height is nan"),
        (SENSORS, "--kind range --height 1 --dimensions 3", "give only one"),
        (SENSORS, "--kind range --mqtt http://127.0.0.1", "write mqtt://HOST:PORT"),
        (SENSORS, "--kind range -o ./sensors.csv", "is the input"),
        (SENSORS + "A,1,1,1", "--kind range", 'line 5: "A" is on line 2 too'),
        (SENSORS + "D,1,,1", "--kind range", "line 5: y is empty"),
        (SENSORS + "D,1,1,high", "--kind range", 'line 5: z is "high"'),
        (SENSORS + "Total,10,8,6.5", "--kind range", "line 5: it is a row of totals"),
        ("sensor,x,y\nA,0,0", "--kind range --dimensions 3", "A.position has no z"),
        ("sensor,lat,lon\nA,136,35", "--kind rssi", "line 2: lat 136, lon 35 is not on Earth"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(init, sensors, arguments, message):
    assert message in init(sensors, *arguments.split(), fails=True)
    assert [path.name for path in Path().iterdir()] == ["sensors.csv"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ('[[inputs]]\npreset = "nothing"', "nothing"),
        ('[view]\nfloor_plan = "absent.png"\nfloor_plan_bounds = [[0, 0], [1, 1]]', "absent.png"),
        ('[mqtt]\nusername = "a"\npassword_file = "absent"', "mqtt.password_file"),
        ('[http]\nlisten = "here"', "http.listen"),
        ('[model]\nfactory = "absent_module:build"', "no module absent_module"),
    ],
)
def test_check_looks_at_what_the_config_points_to(dbsmooth, save, more, message):
    error = dbsmooth("check", save(f'[sensors."*"]\nkind = "gnss"\n{more}', SITE), fails=True)
    assert error.startswith("error: site.toml: ") and message in error
