"""`dbsmooth demo`."""

import math
from enum import StrEnum
from typing import Annotated

from dbs_service.cli._common import option, require_posix
from dbs_service.errors import UserError


class ScenarioName(StrEnum):
    WAREHOUSE = "warehouse"
    HOME = "home"
    PAPER = "paper"


def demo(
    scenario: Annotated[
        ScenarioName,
        option(
            "--scenario",
            help="Tags ranging in a warehouse, Bluetooth in a two-storey home, or the paper's "
            "second model: 3 targets that 25 sensors hear as one summed power each.",
        ),
    ] = ScenarioName.WAREHOUSE,
    duration: Annotated[
        float | None,
        option("--duration", metavar="SECONDS", help="Stop after this long; else at Ctrl-C."),
    ] = None,
) -> None:
    """Watch a simulated site go through the embedded broker and the real service."""
    if duration is not None and not duration > 0:
        raise UserError(f"--duration is {duration:g}; give seconds above 0, or leave it out")
    require_posix()
    from dbs_service.demo.home import Home
    from dbs_service.demo.paper import Paper
    from dbs_service.demo.run import run_demo
    from dbs_service.demo.warehouse import Warehouse

    worlds = {ScenarioName.WAREHOUSE: Warehouse, ScenarioName.HOME: Home, ScenarioName.PAPER: Paper}
    run_demo(worlds[scenario](), duration or math.inf)
