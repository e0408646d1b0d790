"""The SQLite file. Each record is MessagePack behind its CRC-32, as SQLite checks no content."""

import os
import sqlite3
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec

from dbs_service.errors import UserError
from dbs_service.folders import lock_folder
from dbs_service.store.records import Batch, Identity, Mark, Parcel

Record = TypeVar("Record")

FORMAT_VERSION = 2
_APPLICATION_ID = b"dbsm"
_SCHEMA = f"""
PRAGMA application_id = {int.from_bytes(_APPLICATION_ID)};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE facts (name TEXT PRIMARY KEY, record BLOB NOT NULL);
CREATE TABLE journal (number INTEGER PRIMARY KEY, record BLOB NOT NULL);
CREATE TABLE tracks (name BLOB, number INTEGER, record BLOB NOT NULL, PRIMARY KEY (name, number));
CREATE TABLE outbox (number INTEGER PRIMARY KEY, record BLOB NOT NULL);
"""
_DROP_SUPERSEDED = """
DELETE FROM tracks WHERE number < ?1 AND name IN (SELECT name FROM tracks WHERE number = ?1)
"""
_PARCEL_BYTES = 2**20


class StoreWriteError(UserError):
    """A write failed and changed nothing. It can be tried again."""


class Store:
    """One service's state. Use it from one thread at a time.

    The output of the batches up to `delivered` has reached the broker. That of later batches is in
    the outbox if they lie before the mark, and else is made again from the journal.
    """

    def __init__(self, folder: Path | None) -> None:
        """Open or create the state in `folder`. With none, it vanishes with this process."""
        self.folder = folder
        self._path = (folder or Path("the temporary folder")) / "state.sqlite"
        with ExitStack() as opened:
            if folder:
                opened.enter_context(lock_folder(folder, patience=0.5))
                self._create_if_absent()
                self._check_header()
                # Read-only, since closing a connection that can write would alter a damaged file.
                with self._reading(), closing(self._connect("ro")) as self._db:
                    self._verify()
            with self._writing():
                self._db = opened.enter_context(closing(self._open_for_writing()))
                self._db.execute("DELETE FROM tracks WHERE number > ?", (self.mark().number,))
            self.close = opened.pop_all().close

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def identity(self) -> Identity | None:
        """None in a new store."""
        return self._fact("identity", Identity)

    def mark(self) -> Mark:
        """The place of the last checkpoint."""
        return self._fact("mark", Mark) or Mark()

    def journal(self) -> tuple[list[Batch], int]:
        """The batches after the mark, and `delivered`."""
        after, delivered = self.mark().number, self._fact("delivered", int) or 0
        batches: list[Batch] = []
        for record in self._records("journal ORDER BY number"):
            delivered_then, group = self._unpack(record, tuple[int, list[Batch]])
            batches += [batch for batch in group if batch.number > after]
            delivered = max(delivered, delivered_then)
        if any(batch.number != number for number, batch in enumerate(batches, after + 1)):
            raise self._damaged("a part of its journal is missing")
        return batches, delivered

    def tracks(self) -> Iterator[tuple[str, bytes]]:
        """Each track as it was at the mark."""
        records = self._records("tracks WHERE number <= ?", self.mark().number)
        return (self._unpack(record, tuple[str, bytes]) for record in records)

    def parcels(self, after: int) -> list[Parcel]:
        """The next megabyte or so of the outbox."""
        parcels, size = [], 0
        for record in self._records("outbox WHERE number > ? ORDER BY number", after):
            parcels.append(self._unpack(record, Parcel))
            if (size := size + len(record)) > _PARCEL_BYTES:
                break
        return parcels

    def set_identity(self, identity: Identity, *, drop_tracks: bool = False) -> None:
        """Record whose state this is."""
        with self._transaction():
            self._set_fact("identity", identity)
            if drop_tracks:
                self._db.execute("DELETE FROM tracks")

    def set_snapshot(self, snapshot: bytes) -> None:
        """Record the config as of the mark. That makes a store of version 1 one of version 2."""
        with self._transaction():
            self._set_fact("mark", msgspec.structs.replace(self.mark(), snapshot=snapshot))
            self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        with self._writing():
            self._db.execute("PRAGMA wal_checkpoint")  # The version is read from the file itself.

    def append(self, batches: list[Batch], delivered: int) -> None:
        """Make batches durable, with one write."""
        row = (batches[-1].number, _pack((delivered, batches)))
        with self._writing():
            self._db.execute("INSERT OR REPLACE INTO journal VALUES (?, ?)", row)

    def stage(self, number: int, tracks: Mapping[str, bytes]) -> None:
        """Write some tracks ahead of the checkpoint at `number`, without which they are void.

        A checkpoint written at one go would hold up the journal for long.
        """
        rows = ((name.encode(), number, _pack((name, state))) for name, state in tracks.items())
        with self._transaction():
            self._db.executemany("INSERT OR REPLACE INTO tracks VALUES (?, ?, ?)", rows)

    def checkpoint(
        self, mark: Mark, ended: Iterable[str], parcels: Iterable[Parcel], delivered: int
    ) -> None:
        """Put the staged tracks in force, save new parcels, and prune all that is superseded."""
        names = [(name.encode(),) for name in ended]
        with self._transaction():
            self._db.execute("DELETE FROM journal WHERE number <= ?", (mark.number,))
            self._db.execute("DELETE FROM outbox WHERE number <= ?", (delivered,))
            self._db.executemany("DELETE FROM tracks WHERE name = ?", names)
            self._db.execute(_DROP_SUPERSEDED, (mark.number,))
            self._db.executemany(
                "INSERT OR REPLACE INTO outbox VALUES (?, ?)",
                ((parcel.number, _pack(parcel)) for parcel in parcels),
            )
            self._set_fact("mark", mark)
            self._set_fact("delivered", delivered)

    def keep_a_copy(self) -> Path:
        """Copy the state into a new folder inside its own, which `--state` can name."""
        folder = self._path.parent / time.strftime("before-%Y%m%dT%H%M%SZ", time.gmtime())
        with self._writing():
            folder.mkdir(0o700, exist_ok=True)
            (path := folder / self._path.name).touch(0o600)
            with closing(sqlite3.connect(path)) as copy:
                self._db.backup(copy)
        return folder

    def _connect(self, mode: str) -> sqlite3.Connection:
        uri = f"{self._path.resolve().as_uri()}?mode={mode}" if self.folder else ""
        return sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)

    def _open_for_writing(self) -> sqlite3.Connection:
        db = self._connect("rw")
        db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
            "PRAGMA secure_delete = OFF; PRAGMA journal_size_limit = 67108864;"
            if self.folder
            else f"{_SCHEMA} PRAGMA journal_mode = MEMORY; PRAGMA secure_delete = OFF;"
        )
        return db

    def _create_if_absent(self) -> None:
        """Build it under another name, so that an empty or partial file is always damage."""
        if self._path.exists():
            return
        if Path(f"{self._path}-wal").exists():
            raise self._damaged("it is missing, but its -wal file is there")
        with self._writing():
            (draft := self._path.with_suffix(".new")).write_bytes(b"")
            draft.chmod(0o600)
            with closing(sqlite3.connect(draft)) as db:
                db.executescript(f"{_SCHEMA} PRAGMA journal_mode = WAL;")
            draft.rename(self._path)
            directory = os.open(self._path.parent, os.O_RDONLY)
            os.fsync(directory)
            os.close(directory)

    def _check_header(self) -> None:
        try:
            with self._path.open("rb") as file:
                header = file.read(100)
        except OSError as error:
            problem = f"cannot read it ({error.strerror}); run as the user who owns it"
            raise UserError(f"{self._path}: {problem}") from None
        if not header.startswith(b"SQLite format 3\0") or header[68:72] != _APPLICATION_ID:
            raise self._damaged("it does not begin as dbsmooth's state does")
        if not 1 <= (version := int.from_bytes(header[60:64])) <= FORMAT_VERSION:
            raise UserError(
                f"{self._path} has state of format version {version}, and this dbsmooth reads "
                f"up to {FORMAT_VERSION}; upgrade dbsmooth, or name another folder with --state"
            )

    def _verify(self) -> None:
        if self._db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise self._damaged("it fails SQLite's own check")
        for table in ("facts", "tracks", "outbox"):
            for record in self._records(table):
                self._checked(record)
        self.journal()

    def _records(self, source: str, *parameters: object) -> Iterator[bytes]:
        with self._reading():
            for (record,) in self._db.execute(f"SELECT record FROM {source}", parameters):
                yield record

    def _fact(self, name: str, kind: type[Record]) -> Record | None:
        records = list(self._records("facts WHERE name = ?", name))
        return self._unpack(records[0], kind) if records else None

    def _set_fact(self, name: str, value: object) -> None:
        self._db.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, _pack(value)))

    def _checked(self, record: Any) -> memoryview:
        body = memoryview(record if isinstance(record, bytes) else b"")[4:]
        if not body or zlib.crc32(body).to_bytes(4) != record[:4]:
            raise self._damaged("a record fails its checksum")
        return body

    def _unpack(self, record: bytes, kind: type[Record]) -> Record:
        try:
            return msgspec.msgpack.decode(self._checked(record), type=kind)
        except msgspec.DecodeError:
            raise self._damaged("a record cannot be read") from None

    def _damaged(self, reason: str) -> UserError:
        return UserError(
            f"{self._path} is corrupt ({reason}) and has been left as it is; restore the folder "
            "from a backup, or start afresh by naming another folder with --state"
        )

    def _unwritable(self, error: Exception) -> StoreWriteError:
        return StoreWriteError(
            f"cannot write {self._path} ({getattr(error, 'strerror', None) or error}); if its "
            "disk is full, free some space, else check the disk and the folder's owner"
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, UnicodeError) as error:
            name = getattr(error, "sqlite_errorname", "")
            if name.startswith(("SQLITE_IOERR", "SQLITE_FULL", "SQLITE_CANTOPEN", "SQLITE_READ")):
                raise self._unwritable(error) from None  # Reading a WAL file needs an index file.
            raise self._damaged(str(error)) from None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            raise self._unwritable(error) from None
        except sqlite3.DatabaseError as error:
            raise self._damaged(str(error)) from None

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._writing(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield


def _pack(value: object) -> bytes:
    body = msgspec.msgpack.encode(value)
    return zlib.crc32(body).to_bytes(4) + body
