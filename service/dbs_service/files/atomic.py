"""Writing a file so that it is either complete or untouched."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from dbs_service.errors import UserError


def refuse_to_overwrite(output: Path, inputs: Iterable[Path | None]) -> None:
    """Stop if `output` is one of the inputs, under any name or link."""
    for given in inputs:
        if given is not None and output.is_file() and given.exists() and output.samefile(given):
            raise UserError(f"the output {output} is the input {given}; choose another name")


def is_stream(path: Path) -> bool:
    """Whether a path is a pipe or a device such as /dev/stdout, which cannot be replaced."""
    return path.exists() and (not path.is_file() or path.parent in (Path("/dev"), Path("/dev/fd")))


@contextmanager
def atomic_write(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its place only when the block ends without an error."""
    try:
        if path.is_dir():
            raise UserError(f"{path} is a folder; name a file in it")
        if is_stream(path):
            with path.open("ab") as stream:
                yield stream
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{target.name[:100]}.{os.getpid()}.part")
        try:
            draft.touch(mode)
            with draft.open("wb") as stream:
                if target.exists():
                    draft.chmod(target.stat().st_mode & mode)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise UserError(f"{path} cannot be written: {error.strerror or error}") from None


def write_keeping_backup(path: Path, text: str, *, mode: int = 0o666) -> Path | None:
    """Write text. A different file in its place is first copied to a new name, which is given."""
    data, backup = text.encode(), None
    with atomic_write(path, mode) as stream:
        if path.exists() and not is_stream(path) and path.read_bytes() != data:
            backup, number = path.with_name(f"{path.name}.bak"), 1
            while backup.exists():
                number += 1
                backup = path.with_name(f"{path.name}.bak{number}")
            shutil.copy2(path, backup)
        stream.write(data)
    return backup
