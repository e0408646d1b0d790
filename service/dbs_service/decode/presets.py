"""Which presets would read a topic. The presets themselves are in `config.presets`."""

from functools import cache

from dbs_service.config.presets import PRESET_NAMES, Preset, load_preset, with_preset
from dbs_service.decode.paths import TopicPattern

__all__ = ["PRESET_NAMES", "Preset", "load_preset", "presets_reading", "with_preset"]


@cache
def _topic(name: str) -> TopicPattern:
    return TopicPattern(load_preset(name).input.topic or "")


def presets_reading(topic: str) -> list[str]:
    """The presets that read this topic."""
    return [name for name in PRESET_NAMES if _topic(name).match(topic) is not None]
