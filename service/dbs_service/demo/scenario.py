"""What the demo needs of a simulated site."""

from typing import Protocol

from dbs_service.messages import Estimate, Reading, StateEstimate

CONFIG_FILE = "site.toml"
FLOOR_PLAN_FILE = "plan.svg"


class Scenario(Protocol):
    """A world that advances in steps of `step` seconds. The service sees only its readings."""

    summary: str
    step: float
    estimate_type: type[Estimate] | type[StateEstimate]

    def files(self) -> dict[str, str]:
        """The config and the floor plan, by file name."""

    def readings(self, k: int, t: float) -> dict[str, list[Reading]]:
        """What the sensors report of each track at step `k`, stamped `t`. Steps come in order."""

    def squared_error(self, k: int, estimate: Estimate | StateEstimate) -> float | None:
        """How far an estimate for step `k` lies from the truth, or None for a stranger's track."""


def drawing(west: float, south: float, east: float, north: float, shapes: list[str]) -> str:
    """An SVG image of `shapes`, which are given in the site's frame, with y to the north."""
    width, height = east - west, north - south
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{west} {-north} {width} {height}" '
        f'width="1600" height="{1600 * height / width:.0f}">'
        f'<g transform="scale(1 -1)" fill="none" stroke="black">{"".join(shapes)}</g></svg>'
    )


def caption(x: float, y: float, text: str, size: float) -> str:
    """Upright text for a `drawing`."""
    return (
        f'<text transform="translate({x} {y}) scale({size / 10} {-size / 10})" font-size="10" '
        'font-family="sans-serif" letter-spacing="1.5" text-anchor="middle" fill="#333" '
        f'stroke="none">{text}</text>'
    )
