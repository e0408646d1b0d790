"""What is published."""

from typing import Annotated, Literal

import msgspec

from dbs_service.config._section import Positive, Section


class OutputSection(Section, frozen=True):
    """The form of estimates. Those named in `arrays` come several to a message.

    Home Assistant's entities are removed when their track has not been heard for `forget_after`
    seconds.
    """

    format: Literal["json", "msgpack"] = "json"
    arrays: tuple[Literal["filtered", "smoothed"], ...] = ()
    home_assistant: bool = False
    discovery_prefix: Annotated[str, msgspec.Meta(pattern=r"^[\w-]+(/[\w-]+)*$")] = "homeassistant"
    forget_after: Positive = 30 * 86400.0
