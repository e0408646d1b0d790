"""Carrying a track over to a config whose sensors, laws, zones or lag are others.

The steps that wait for their smoothed estimates are run again under the new config, as they are
after any checkpoint. So a track that was restored and one that never stopped go on alike.
"""

from msgspec.structs import replace

from dbs_service.config import Config
from dbs_service.engine.context import Context
from dbs_service.engine.intake import renumbered
from dbs_service.engine.strays import Run
from dbs_service.engine.track import Track, TrackState
from dbs_service.engine.window import WindowState

_GONE = -1


def new_names(old: Config, new: Config) -> dict[str, str]:
    """Each sensor that stays: under its name and kind, or renamed and otherwise the same."""
    if old.model or new.model:
        return {}
    names = {
        name: name
        for name, sensor in old.sensors.items()
        if name in new.sensors and new.sensors[name].kind == sensor.kind
    }
    added = {name: sensor for name, sensor in new.sensors.items() if name not in old.sensors}
    for name, sensor in old.sensors.items():
        twin = next((other for other in added if added[other] == sensor), None)
        if name not in names and twin is not None:
            names[name] = twin
            del added[twin]
    return names


class Carrier:
    """Moves tracks from the context of one config to that of the next."""

    def __init__(self, old: Context, new: Context, names: dict[str, str]) -> None:
        self._old, self._new, self._names = old, new, names
        self._indices = [
            int(new.inlets[names[name]].index) if name in names else _GONE for name in old.inlets
        ]
        self._differences = [inlet.is_difference for inlet in old.inlets.values()]
        self._is_same = self._indices == list(range(len(self._indices)))

    def carry(self, track: Track) -> Track:
        """The track in the new context. Raises ValueError if its tracker cannot follow."""
        if max(len(self._old.floors), 1) != max(len(self._new.floors), 1):
            raise ValueError("the floors are others")
        if not self._is_same and (last := self._last_orphan(track.dump())) is not None:
            track.publish(last)
        state = track.dump()
        segment = replace(
            state.life, rows=self._rows(state.life.rows), window=self._window(track.name, state)
        )
        runs = [run for run in map(self._run, state.strays) if run.arrivals]
        carried = Track.load(self._new, track.name, replace(state, life=segment, strays=runs))
        carried.saved = track.saved
        if (visits := state.life.window.visits) is not None:
            staying = () if self._new.zones is None else self._new.zones.areas
            self._old.announce(*visits.departures(track.name, staying, "removed"))
        return carried

    def _last_orphan(self, state: TrackState) -> int | None:
        """The newest step that has only readings of sensors that are gone."""
        segment, window = state.life, state.life.window
        steps = dict(zip(window.indices, map(self._old.split_rows, window.rows), strict=True))
        steps |= window.revised
        if segment.is_open:
            steps[self._old.grid.locate(segment.until)[0]] = segment.rows
        return max((index for index, rows in steps.items() if not self._rows(rows)), default=None)

    def _window(self, name: str, state: TrackState) -> WindowState:
        window, dump = state.life.window, None
        if window.tracker is not None:
            tracker = self._new.trackers.create(self._new.seed(name))
            tracker.load(window.tracker)
            tracker.rewind(len(tracker))
            if not self._is_same:
                if not hasattr(tracker, "renumber"):
                    raise ValueError("this tracker cannot renumber its sensors")
                tracker.renumber(self._indices)
            dump = tracker.dump(brief=True)
        return replace(
            window,
            indices=list(window.indices),
            rows=[b"".join(sorted(self._rows(self._old.split_rows(rows)))) for rows in window.rows],
            revised={index: self._rows(rows) for index, rows in window.revised.items()},
            tracker=dump,
        )

    def _run(self, run: Run) -> Run:
        return replace(
            run,
            sensors=[self._names.get(name, name) for name in run.sensors],
            arrivals=[
                (stamp, row, stamped, sensor, now)
                for stamp, old_row, stamped, sensor, now in run.arrivals
                for row in self._rows([old_row])
            ],
        )

    def _rows(self, rows: list[bytes]) -> list[bytes]:
        if self._is_same:
            return list(rows)
        return [row for old in rows if (row := renumbered(old, self._indices, self._differences))]
