"""Compile every kernel that a config can call for."""

from typing import Any, get_args

from dbs_core.settings import Exchange, Method
from dbs_service.config.load import build_config
from dbs_service.engine import Engine

SITES: list[dict[str, Any]] = [
    {"sensors": {"A": {"kind": "range", "position": [0, 0]}}},
    {"model": {"factory": "dbs_core.models:first_model"}},
]

for site in SITES:
    for exchange in get_args(Exchange):
        for method in get_args(Method):
            tables = site | {"smoother": {"exchange": exchange, "method": method}}
            Engine(build_config(tables, "a built-in site")).warm_up()
