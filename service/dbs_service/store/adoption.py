"""Whether a state that one config made can go on under another."""

import hashlib

import msgspec

from dbs_service.config import Config
from dbs_service.config.snapshot import breaks, freeze, thaw
from dbs_service.engine.checkpoint import fingerprint, step_v1
from dbs_service.errors import UserError
from dbs_service.logs import log
from dbs_service.mqtt import new_client_id
from dbs_service.stages import Reconfigure
from dbs_service.store.database import Store
from dbs_service.store.records import Identity
from dbs_service.succession import can_run, successor

_UNKNOWN = (
    "the config has changed since the state in {folder} was saved, by a dbsmooth that kept no copy "
    "of it. Nothing has been touched: start once with the old config, and then with the new; or "
    "add --accept-changes to keep a copy of the state and go on with the new one"
)


def adopt(store: Store, config: Config, lag: float | None, accept_changes: bool) -> Identity:
    """Take the store for this config, unless its tracks cannot go on and that is not accepted."""
    return adopt_with_snapshot(store, config, lag, accept_changes)[0]


def adopt_with_snapshot(
    store: Store, config: Config, lag: float | None, accept_changes: bool
) -> tuple[Identity, bytes]:
    """As `adopt`, and give the snapshot that is to be in force once the journal has been run."""
    if (identity := store.identity()) is None:
        store.set_identity(identity := Identity(new_client_id()))
    if not (store.journal()[0] or any(store.tracks())):
        store.set_snapshot(snapshot := freeze(config, lag))
        return identity, snapshot
    if not store.mark().snapshot:
        _migrate(store, identity, config, lag, accept_changes)
    latest = latest_snapshot(store)
    snapshot = successor(latest, config, lag, accept_changes)
    if breaks(old := thaw(latest), thaw(snapshot)):
        copy = store.keep_a_copy()
        if old.model != config.model and not can_run(old):
            log.warning("the old model is gone: its tracks are dropped; the old state: %s", copy)
            store.set_identity(identity, drop_tracks=True)
            store.set_snapshot(snapshot)
        else:
            log.warning("the config has changed: its tracks end; the old state: %s", copy)
    return identity, snapshot


def latest_snapshot(store: Store) -> bytes:
    """Of the config that is in force at the end of the journal."""
    entries = (entry for batch in store.journal()[0] for entry in batch.entries)
    changes = [entry.snapshot for entry in entries if isinstance(entry, Reconfigure)]
    return changes[-1] if changes else store.mark().snapshot


def _migrate(
    store: Store, identity: Identity, config: Config, lag: float | None, accept_changes: bool
) -> None:
    """Version 1 has only digests, so this config must stand in for the one that made it."""
    decoding = (config.inputs, config.names, config.mqtt.prefix, config.site.timezone)
    digest = hashlib.sha256(msgspec.json.encode(decoding, order="sorted")).hexdigest()
    retracked = identity.tracking != fingerprint(config, lag)
    if retracked or (digest != identity.decoding and store.journal()[0]):
        if not accept_changes:
            raise UserError(_UNKNOWN.format(folder=store.folder))
        outcome = "its tracks start anew" if retracked else "its journal is read by the new inputs"
        log.warning("the config has changed: %s; the old state: %s", outcome, store.keep_a_copy())
        store.set_identity(identity, drop_tracks=retracked)
    store.set_snapshot(freeze(config, lag, None if retracked else step_v1(config)))
