"""Whether a state that one config made can go on under another."""

import hashlib

import msgspec

from dbs_service.config import Config
from dbs_service.engine import fingerprint
from dbs_service.errors import UserError
from dbs_service.logs import log
from dbs_service.mqtt import new_client_id
from dbs_service.store.database import Store
from dbs_service.store.records import Identity


def adopt(store: Store, config: Config, lag: float | None, accept_changes: bool) -> Identity:
    """Take the store for this config, unless what it holds would give other numbers under it."""
    stored = store.identity() or Identity(new_client_id())
    decoding = (config.inputs, config.names, config.mqtt.prefix, config.site.timezone)
    wanted = msgspec.structs.replace(
        stored,
        tracking=fingerprint(config, lag),
        decoding=hashlib.sha256(msgspec.json.encode(decoding, order="sorted")).hexdigest(),
    )
    if wanted == stored:
        return stored
    retracked = wanted.tracking != stored.tracking
    if store.journal()[0] or (retracked and any(store.tracks())):
        if not accept_changes:
            raise _changed(store, retracked)
        outcome = "its tracks start anew" if retracked else "its journal is read by the new inputs"
        log.warning("the config has changed: %s; the old state: %s", outcome, store.keep_a_copy())
    store.set_identity(wanted, drop_tracks=retracked)
    return wanted


def _changed(store: Store, retracked: bool) -> UserError:
    part = (
        "site, sensors, motion, smoother, lag or model" if retracked else "inputs, names or prefix"
    )
    return UserError(
        f"the config has changed ({part}) since the state in {store.folder} was saved, so its "
        "tracks cannot go on as they were. Nothing has been touched: go back to the old config, or "
        "add --accept-changes to keep a copy of the state and go on with the new one"
    )
