"""`dbsmooth record`."""

import io
import time
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from dbs_service.cli._common import ConfigArgument, note, option, say
from dbs_service.errors import UserError
from dbs_service.text import counted

if TYPE_CHECKING:
    from dbs_service.decode import Decoder
    from dbs_service.mqtt import Message

_STATUS_PERIOD = 10.0


def record(
    config_path: ConfigArgument,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="The CSV file. An earlier recording is added to."),
    ] = Path("readings.csv"),
    mqtt: Annotated[str | None, option("--mqtt", metavar="URL", help="The broker.")] = None,
    duration: Annotated[
        float | None, option("--duration", metavar="SECONDS", help="Stop after this long.")
    ] = None,
) -> None:
    """Save live readings as the CSV that `smooth`, `replay` and `fit` read."""
    from dbs_service.cli._watch import watch
    from dbs_service.config.load import load_config
    from dbs_service.decode import Decoder
    from dbs_service.endpoints import find_broker

    config = load_config(config_path)
    decoder, broker = Decoder(config), find_broker(config, mqtt)
    recorder = _Recorder(decoder, output)

    def ready() -> None:
        recorder.open()
        note(f"Recording from {broker} to {output}. Ctrl-C ends it.")

    topics, limit = decoder.subscriptions, config.limits.payload_bytes
    try:
        try:
            watch(broker, topics, limit, duration, ready=ready, hear=recorder.hear)
        finally:
            recorder.close()
    except OSError as error:
        raise UserError(f"cannot write {output} ({error.strerror}); choose another place") from None
    say(f"{recorder.tally()} saved to {output}.")
    if recorder.refused:
        say("Left out: " + ", ".join(f"{n:,} {why}" for why, n in recorder.refused.most_common()))
    if not recorder.readings:
        say(f"To see why there are none, run: dbsmooth check {config_path} --listen")


class _Recorder:
    """Writes each message's readings as they come, so that a kill loses none."""

    def __init__(self, decoder: "Decoder", path: Path) -> None:
        self._decoder = decoder
        self._path = path
        self._stream: TextIO | None = None
        self._next_status = time.monotonic() + _STATUS_PERIOD
        self.readings = 0
        self.refused: Counter[str] = Counter()

    def open(self) -> None:
        from dbs_service.files.readings import ReadingsWriter

        lead, width = self._lead()
        self._stream = self._path.open("a", encoding="utf-8", newline="")
        self._stream.write(lead)
        self._stream.flush()
        self._writer = ReadingsWriter(self._stream, header=False, width=width)

    def _lead(self) -> tuple[str, int]:
        """The header or the end of a row that was cut, if either is due, and the file's width."""
        from dbs_service.files.readings import COLUMNS

        if not self._path.is_file() or not self._path.stat().st_size:
            return ",".join(COLUMNS) + "\n", len(COLUMNS)
        with self._path.open("rb") as earlier:
            titles = tuple(earlier.readline(1024).decode("latin-1").removesuffix("\n").split(","))
            if "accuracy" not in titles or titles != COLUMNS[: len(titles)]:
                raise UserError(f"{self._path} holds something else; name a new file with -o")
            if lacking := ", ".join(COLUMNS[len(titles) :]):
                note(f"{self._path} has no columns for {lacking}; to keep those, name a new file.")
            earlier.seek(-1, io.SEEK_END)
            return "" if earlier.read() == b"\n" else "\n", len(titles)

    def hear(self, message: "Message") -> None:
        assert self._stream is not None
        arrival = time.time()
        batches, refusals = self._decoder.decode(message.topic, message.payload, message.retained)
        for track, readings in batches:
            for reading in readings:
                reading.t = arrival if reading.t is None else reading.t
            self._writer.write(track, readings)
            self.readings += len(readings)
        self._stream.flush()
        for refusal in refusals:
            if not refusal.expected and refusal.reason not in self.refused:
                note(f"Left out ({refusal.reason}): {refusal.detail}")
            self.refused[refusal.reason] += refusal.count
        if (now := time.monotonic()) >= self._next_status:
            self._next_status = now + _STATUS_PERIOD
            note(f"{self.tally()} so far.")

    def tally(self) -> str:
        return counted(self.readings, "reading")

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
