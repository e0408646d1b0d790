"""The forward step and the backward pass of one site, as Python calls them."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._jit import compiling_beside, entry_point
from dbs_core._pinned import Pinned
from dbs_core.errors import NumericalError
from dbs_core.settings import Settings
from dbs_core.tracking import _records as records
from dbs_core.tracking._backward import conclude, list_wild, play_round
from dbs_core.tracking._chain import Chain, blank_chain
from dbs_core.tracking._forward import advance
from dbs_core.tracking._learning import learn
from dbs_core.tracking._model import MOST_ROUNDS
from dbs_core.tracking._recent import Recent
from dbs_core.tracking._records import Belief, Trellis
from dbs_core.tracking._report import MODE_WIDTH, MODES_WIDTH, PLANE_WIDTH, SPACE_WIDTH
from dbs_core.tracking._tables import tables
from dbs_core.tracking._traces import blank_trellis, lay_out, most_bytes
from dbs_core.tracking._workspace import workspace
from dbs_core.tracking.interface import ESTIMATE, READING_WIDTH, Mode, Placed, WildReading
from dbs_core.tracking.site import Site

NO_EVIDENCE = np.zeros(records.EVIDENCE.itemsize // 8)
_READING_BYTES = 8 * READING_WIDTH
_USUAL_READINGS = 64
_LEARNT = 0.05  # A round that moves the tuning less than this has nothing more to learn.
_MOST_LEARNING_ROUNDS = 12
_NEGLIGIBLE = 1e-3
# Making room for a short window takes longer than its pass, so that room is kept.
_KEPT_STEPS, _KEPT_ROWS, _KEPT_BYTES, _KEPT_CHAINS = 64, 256, 2**19, 16


class Window(NamedTuple):
    """A smoothed stretch of steps, and the belief that it started from. It lasts until the next."""

    start: bytes
    trellis: Trellis
    chain: Pinned[Chain]

    @property
    def evidence(self) -> Floats:
        """What it shows of the tuning, if its pass was asked to learn."""
        return self.chain.parts.evidence.view(np.float64).copy()


class Passes:
    """The compiled passes with their scratch memory, so use them from one thread."""

    def __init__(self, site: Site, settings: Settings, step: float) -> None:
        self.tables = tables(site, step)
        self._width = ESTIMATE + PLANE_WIDTH + SPACE_WIDTH * (site.dimensions == 3)
        self.has_modes = bool(site.has_zones or site.floors)
        work = workspace(self.tables, settings, self._width + MODES_WIDTH * self.has_modes)
        self.health, self.result = work.health, work.result
        self._belief = work.belief
        self.learns = len(self.tables.regimes) > 1 or any(s.adaptation > 1 for s in site.sensors)
        self._least_rounds = settings.iterations
        self._tables, self._work = Pinned(self.tables), Pinned(work)
        self._trellis = blank_trellis(_KEPT_BYTES)
        self._chains = Recent[tuple[int, int], Pinned[Chain]](_KEPT_CHAINS)
        self._make_room(_USUAL_READINGS)

    def _make_room(self, readings: int) -> None:
        trace = np.zeros(most_bytes(readings), np.uint8)
        self._room, self._trace = readings * _READING_BYTES, trace
        self._work = Pinned(self._work.parts._replace(trace=trace))

    @cached_property
    def digest(self) -> bytes:
        """Tells whether a dump was made under this very model."""
        return hashlib.sha256(b"".join(table.tobytes() for table in self.tables)).digest()[:8]

    @cached_property
    def blank(self) -> bytes:
        """The belief before a track's first step."""
        return self.learn(self._unlearnt(), NO_EVIDENCE)[0]

    def _unlearnt(self) -> bytes:
        summary, tuning = np.zeros(1, records.SUMMARY), np.ones(records.TUNING.itemsize // 8)
        summary["lone_sensor"], shared = records.UNHEARD, self.tables.shared
        slots = np.zeros(len(shared), records.SLOT)
        slots["sensor"], slots["axis"] = records.NONE, shared["code"]
        slots["variance"] = shared["variance"]
        return records.pack(Belief(summary, tuning, slots, np.zeros(0, records.MODE), np.zeros(0)))

    @cached_property
    def _advance(self) -> Callable[..., tuple[int, int]]:
        with compiling_beside(play_round, "dbs_core.tracking._compile"):
            return entry_point(advance, self._work, self._tables, b"", b"", 0, 0, True)

    @cached_property
    def _learn(self) -> Callable[..., float]:
        return entry_point(learn, self._work, self._tables, self.result, b"")

    @cached_property
    def _example(self) -> Window:
        return Window(b"", self._trellis, Pinned(blank_chain(self.tables, 1, 1, 1)))

    @cached_property
    def _sort(self) -> Callable[..., tuple[int, int, int, int]]:
        return entry_point(lay_out, b"", self._trellis)

    @cached_property
    def _play_round(self) -> Callable[..., bool]:
        return entry_point(play_round, self._tables, *self._example, True, True)

    @cached_property
    def _conclude(self) -> Callable[..., bool]:
        return entry_point(conclude, self._tables, *self._example, 0, self.health)

    @cached_property
    def _list_wild(self) -> Callable[..., int]:
        return entry_point(list_wild, self._tables, *self._example[1:], 0, 0)

    def compile_forward(self) -> None:
        """Compile the forward step."""
        _ = self._advance

    def compile_backward(self) -> None:
        """Compile the backward pass and the learning."""
        _ = self._sort, self._play_round, self._conclude, self._list_wild, self._learn

    def advance(
        self, belief: bytes, index: int, readings: bytes, seed: int, counted: bool = False
    ) -> tuple[bytes, bytes]:
        """Filter a step: its belief and trace, its estimate in `result`, and `health` if asked."""
        if len(readings) > self._room:
            self._make_room(len(readings) // _READING_BYTES + 1)
        length, size = self._advance(
            self._work, self._tables, belief, readings, index, seed, counted
        )
        if not length:
            raise NumericalError("the readings of a step gave no finite estimate")
        return self._belief[:length].tobytes(), self._trace[:size].tobytes()

    def learn(self, belief: bytes, evidence: Floats) -> tuple[bytes, float]:
        """The belief with the tuning that the evidence suggests, and how far that has moved."""
        moved = self._learn(self._work, self._tables, evidence, belief)
        return self._belief[: len(belief)].tobytes(), moved

    def smooth(self, start: bytes, traces: list[bytes], *, learns: bool = False) -> Window:
        """Play rounds over the steps until they settle. If it `learns`, it gathers evidence."""
        window = self._lay_out(start, traces)
        for played in range(1, max(MOST_ROUNDS, self._least_rounds) + 1):
            settled = self._play_round(self._tables, *window, played == 1, learns)
            if settled and played >= self._least_rounds:
                break
        return window

    def smooth_and_learn(self, start: bytes, traces: list[bytes]) -> Window:
        """As `smooth`, with the tuning learnt from these steps alone between the rounds."""
        window = self._lay_out(start, traces)
        for played in range(1, max(_MOST_LEARNING_ROUNDS, self._least_rounds) + 1):
            settled = self._play_round(self._tables, *window, played == 1, True)
            start, moved = self.learn(window.start, window.evidence)
            window = Window(start, *window[1:])
            if settled and moved < _LEARNT and played >= self._least_rounds:
                break
        return window

    def _lay_out(self, start: bytes, traces: list[bytes]) -> Window:
        joined = b"".join(traces)
        room = self._trellis if len(joined) <= _KEPT_BYTES else blank_trellis(len(joined))
        steps, (rows, modes, edges, slots) = len(traces), self._sort(joined, room)
        trellis = Trellis(room[0][:steps], room[1][:rows], room[2][:modes], room[3][:edges])
        if steps > _KEPT_STEPS:
            return Window(start, trellis, Pinned(blank_chain(self.tables, steps, rows, slots)))
        sizes = _KEPT_ROWS << (rows // _KEPT_ROWS).bit_length(), slots
        return Window(start, trellis, self._chains.get(sizes, self._short_chain))

    def _short_chain(self, sizes: tuple[int, int]) -> Pinned[Chain]:
        return Pinned(blank_chain(self.tables, _KEPT_STEPS, *sizes))

    def wild_readings(self, window: Window, first: int, count: int) -> list[WildReading]:
        """Those of some of a window's steps."""
        _, trellis, chain = window
        if not (found := self._list_wild(self._tables, trellis, chain, first, count)):
            return []
        rows = chain.parts.wild[:found].tolist()
        return [WildReading(int(step), int(sensor), delay) for step, sensor, delay in rows]

    def results(self, window: Window, first: int, count: int) -> Floats:
        """The estimates of some of a window's steps."""
        results = np.empty((count, len(self.result)))
        if not self._conclude(self._tables, *window, first, results):
            raise NumericalError("the readings of a window gave no finite estimate")
        return results

    def results_at(self, window: Window, moments: Floats) -> Floats:
        """The estimates at moments between a window's steps, counted in steps and rising.

        Each becomes a step with no readings, so the smoothed steps stay as they are.
        """
        steps, chain, step = window.trellis.steps, window.chain.parts, self.tables.site[0]["step"]
        origin, rows = steps["index"][0], len(window.trellis.rows)
        known, wanted = (steps["index"] - origin).astype(np.float64), moments - origin
        within = np.clip(wanted, 0.0, known[-1])
        places = np.maximum(np.searchsorted(known, within), 1)
        sources = np.insert(np.arange(len(known)), places, np.minimum(places, len(known) - 1))
        added = np.insert(np.zeros(len(known), np.bool_), places, True)
        steps, links = steps[sources], chain.links[sources]
        steps["seconds"][1:] = np.diff(np.insert(known, places, within)) * step
        steps["index"][added] = steps["index"][np.flatnonzero(~added)[places - 1]]
        steps["rows"][added] = links["restarts"][added] = 0
        finer = blank_chain(self.tables, len(steps), 0, len(chain.slots))._replace(
            links=links,
            lines=chain.lines[:rows].copy(),
            slopes=chain.slopes[:rows].copy(),
            crosses=chain.crosses,
            guides=chain.guides[sources],
            rivals=chain.rivals[sources],
            prior=chain.prior,
        )
        window = Window(window.start, window.trellis._replace(steps=steps), Pinned(finer))
        self._play_round(self._tables, *window, False, False)
        # Guides and rivals are known only at the steps, so between them they move with the chain.
        following = np.flatnonzero(~added)[sources]
        moves = (finer.marginals - finer.marginals[following])[:, -1, : finer.guides.shape[2]]
        finer.guides[:, -1] += moves
        finer.rivals[:, -1] += moves
        results = self.results(window, 0, len(steps))[added]
        return self.shifted(results, (wanted - within) * step)

    def shifted(self, results: Floats, seconds: Floats) -> Floats:
        """Estimates moved along their velocities, for a part of a step."""
        moves = seconds[:, None] * results[:, ESTIMATE + 2 : ESTIMATE + 4]
        for at in (ESTIMATE, *range(self._width + 1, len(self.result), MODE_WIDTH)):
            results[:, at : at + 2] += moves
        if self._width > ESTIMATE + PLANE_WIDTH:
            results[:, ESTIMATE + 7] += seconds * results[:, ESTIMATE + 8]
        return results

    def published(self, result: list[float]) -> list[float]:
        """A result as the caller gets it."""
        if len(result) == self._width:
            return result
        placed, (share, *answers) = Placed(result[: self._width]), result[self._width :]
        if share > _NEGLIGIBLE:
            placed.modes = Mode(1.0 - share, 0, *answers[:5]), Mode(share, 0, *answers[5:])
        else:
            x, y, _, _, xx, xy, yy = result[ESTIMATE : ESTIMATE + PLANE_WIDTH]
            placed.modes = (Mode(1.0, 0, x, y, xx, xy, yy),)
        return placed
