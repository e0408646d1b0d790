"""A zone's probability, against exact answers."""

import math

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from dbs_core.tracking.interface import OUTSIDE, Mode, Placed
from dbs_service.config import resolve
from dbs_service.engine.zones import Sighting, Zones
from dbs_service.geodesy import Frame
from tests.support.engine import gnss_site


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north]]


def sighting(zones, *modes, frame=None, given=None, **tables):
    config = gnss_site(zones=zones, **tables)
    result = Placed([1, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1])
    result.modes, result.zones = modes, given
    return Sighting(Zones(config, resolve.site(config)), result, frame)


@pytest.mark.parametrize("scale", [0.05, 1, 1000])
@pytest.mark.parametrize("centre", [(0.3, -0.2), (-1, 0), (-1, -2), (-1.04, 4)])
def test_a_box_of_any_size_holds_what_the_bivariate_normal_says(scale, centre):
    low, high = scale * np.array([-1, -2]), scale * np.array([3, 1])
    mean = scale * np.array(centre)
    found = sighting({"a": {"polygon": box(*low.tolist(), *high.tolist())[::-1]}},
                     Mode(1, 0, *mean, 4, -1.5, 1))  # fmt: skip
    exact = multivariate_normal(mean, [[4, -1.5], [-1.5, 1]]).cdf(high, lower_limit=low)
    assert found.probability(("a", "")) == pytest.approx(exact, abs=1e-4)
    assert found.probability(None) == pytest.approx(1 - exact, abs=1e-4)


def test_a_hole_is_left_out_and_overlaps_count_once_towards_outside():
    def square(half):
        return (2 * norm.cdf(half) - 1) ** 2

    zones = {
        "ring": {"polygon": box(-2, -2, 2, 2), "holes": [box(-1, -1, 1, 1)]},
        "wide": {"polygon": box(-3, -3, 3, 3), "holes": [box(-1.5, -1.5, 1.5, 1.5)]},
    }
    found = sighting(zones, Mode(1, 0, 0, 0, 1, 0, 1))
    assert found.probability(("ring", "")) == pytest.approx(square(2) - square(1), abs=1e-4)
    assert found.probability(None) == pytest.approx(1 - square(3) + square(1), abs=1e-4)


def test_two_modes_do_not_put_a_tag_in_the_room_between_them():
    rooms = {name: {"polygon": box(4 * at, 0, 4 * at + 4, 4)} for at, name in enumerate("abc")}
    found = sighting(rooms, Mode(0.3, 0, 2, 2, 0.1, 0, 0.1), Mode(0.7, 0, 10, 2, 0.1, 0, 0.1))
    assert found.chances == pytest.approx({("c", ""): 0.7, ("a", ""): 0.3})
    assert found.leaders == (("c", ""),)


def test_a_mode_counts_on_its_own_floor_and_in_zones_that_have_none():
    room = {"name": "bath", "polygon": box(-9, -9, 9, 9)}
    found = sighting(
        {"a": room | {"floor": "up"}, "b": room | {"floor": "down"}, "all": room | {"name": "all"}},
        *(Mode(0.2, 0, 0, 0, 1, 0, 1), Mode(0.8, 1, 0, 0, 1, 0, 1)),
        floors={"up": {"level": 3}, "down": {"level": 0}},
    )
    assert found.chances == pytest.approx(
        {("all", ""): 1, ("bath", "up"): 0.8, ("bath", "down"): 0.2}
    )


def test_the_likeliest_room_leads_though_it_has_less_than_half():
    rooms = {name: {"polygon": box(4 * at, 0, 4 * at + 4, 4)} for at, name in enumerate("abc")}
    rooms["house"] = {"polygon": box(0, 0, 12, 4)}
    found = sighting(rooms, given={0: 0.25, 1: 0.35, 2: 0.2, 3: 0.8, OUTSIDE: 0.2})
    assert found.leaders == (("b", ""), ("house", ""))


@pytest.mark.parametrize("place", [(52, 13), (-17, 179.9999), (78, -180)])
def test_a_circle_in_degrees_is_the_same_from_a_frame_far_away(place):
    frame = Frame(place[0] - 0.5, place[1] + 1)
    zones = {"a": {"latitude": place[0], "longitude": place[1], "radius": 50}}
    found = sighting(zones, Mode(1, 0, *frame.to_local(*place), 900, 0, 900), frame=frame)
    assert found.probability(("a", "")) == pytest.approx(1 - math.exp(-2500 / 1800), abs=1e-3)
