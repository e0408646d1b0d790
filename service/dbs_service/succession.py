"""Which config may follow which, for the service and the cluster alike."""

from pathlib import Path

from msgspec.structs import replace

from dbs_service.config import Config, resolve
from dbs_service.config.load import load_config
from dbs_service.config.snapshot import breaks, freeze, thaw
from dbs_service.errors import UserError
from dbs_service.logs import log
from dbs_service.user_model import load_model

_READ_AT_THE_START = ("mqtt", "http", "state", "cluster")


def successor(snapshot: bytes, config: Config, lag: float | None, accept_changes: bool) -> bytes:
    """The snapshot in which `config` follows another. Raises UserError if no track would last.

    Where the config leaves the step to its sensors or to a default, the tracks keep theirs.
    """
    old = thaw(snapshot)
    step, usual = resolve.timing(old).step, resolve.timing(config).step
    keeps_step = config.smoother.step is None and step != usual and not accept_changes
    following = freeze(config, lag, step if keeps_step else None)
    if (keys := breaks(old, thaw(following))) and not accept_changes:
        raise UserError(
            f"the config has changed ({', '.join(keys)}), so its tracks cannot go on. Nothing has "
            "been touched: go back to the old config, or start with --accept-changes to end them"
        )
    if keeps_step:
        advice = f"start with --accept-changes to end them and take the usual {usual:g} s"
        log.warning("the tracks keep their step of %g s; %s", step, advice)
    return following


def can_run(config: Config) -> bool:
    """Whether an old config's own model, if it has one, is still there to end its tracks."""
    try:
        return config.model is None or bool(load_model(config.model.factory))
    except UserError:
        return False


def read_again(path: Path, running: Config) -> Config:
    """The config in a file, but for the keys that only a start can change."""
    new = load_config(path)
    kept = {name: getattr(running, name) for name in _READ_AT_THE_START}
    kept["limits"] = replace(new.limits, payload_bytes=running.limits.payload_bytes)
    if waiting := [name for name, section in kept.items() if section != getattr(new, name)]:
        names = ["limits.payload_bytes" if name == "limits" else f"[{name}]" for name in waiting]
        log.warning("the change in %s waits for the next start", ", ".join(names))
    return replace(new, **kept)
