"""The digest that released state holds. Each was taken with the release, and never changes."""

import pytest

from dbs_service.config.load import parse_config
from dbs_service.engine import fingerprint

RELEASED = {
    "ranges": (
        """
        [sensors.A]
        kind = "range"
        position = [0, 1, 2]
        """,
        "8dd485f40ad35caf164f4e6ef410974bf373e85897ad011497e400219af98177",
    ),
    "radio": (
        """
        [sensors.hall]
        kind = "rssi"
        position = [0, 1]
        power = -61
        """,
        "77f9f1cc76371ee207fc5bcc6950bc3a23b91c41104efaa25a0e8cf17c41707a",
    ),
    "fixes": (
        """
        [sensors."*"]
        kind = "gnss"
        """,
        "140e141c3054dec19e0b28fce8b05835fa743555a54908eb6f747fb805ef0ea1",
    ),
    "own model": (
        """
        [model]
        factory = "plant:build"
        """,
        "2fa925e3850dc8f7679346dc2f5af5044ac7b964236a6234350ad25d1232a4c2",
    ),
    "long steps": (
        """
        [sensors.A]
        kind = "range"
        position = [0, 1, 2]
        [smoother]
        step = 3
        lag = 0
        """,
        "2a7db296139d272fc944f32b97b4cf7a90ac7508df64cb5031dce3920e9d6a26",
    ),
    "defaults spelt out": (
        """
        [sensors.A]
        kind = "range"
        position = [0, 1, 2]
        [site]
        dimensions = 2
        height = 0.0
        [smoother]
        method = "sdbsa"
        exchange = "extrinsic"
        particles = 256
        iterations = 1
        trajectories = 100
        reuse_weights = true
        drift_states = 16
        seed = 0
        """,
        "a06154f338a3ac9bd23f09ee00a3a8ae15d0cdd406ffa6f0c639a3b362400e42",
    ),
    "every section": (
        """
        [sensors.A]
        kind = "range"
        position = [0, 1, 2]
        noise = 0.2
        blocked = 0.1
        [sensors.B]
        kind = "tdoa"
        position = [5, 1, 2]
        reference = "A"
        [sensors.C]
        kind = "rssi"
        position = [5, 5, 2]
        signal_map = {corner = [0, 0], spacing = 2, values = [[1, 2], [3, 4]]}
        [site]
        dimensions = 3
        origin = [52.1, 4.3]
        bounds = [[0, 0, 0], [9, 9, 3]]
        timezone = "UTC"
        [smoother]
        period = 0.5
        method = "dbsa"
        exchange = "paper"
        particles = 64
        iterations = 2
        seed = 7
        [motion]
        model = "damped"
        noise = 0.7
        [kinds.rssi]
        exponent = 2.5
        [kinds.range]
        drift = 0
        """,
        "9dadd140b5681a2eb50088ad9d2ec44676f3d5640eda2e13644d376dac861b0c",
    ),
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_config_keeps_its_fingerprint(name):
    text, digest = RELEASED[name]
    assert fingerprint(parse_config(text, name)) == digest


def test_so_does_one_with_a_lag_from_the_command_line():
    config = parse_config(RELEASED["ranges"][0], "ranges")
    digest = "ed63a51cef2bd9376d1d4e6be573ed02d316b97a027a4762b9395b4e8ea0e6d7"
    assert fingerprint(config, 5) == digest
