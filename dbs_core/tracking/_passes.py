"""The forward step and the backward pass of one site, as Python calls them."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._jit import compiling_beside, entry_point
from dbs_core.errors import NumericalError
from dbs_core.settings import Settings
from dbs_core.tracking import _records as records
from dbs_core.tracking._backward import conclude, play_round
from dbs_core.tracking._chain import Chain, blank_chain
from dbs_core.tracking._forward import advance
from dbs_core.tracking._learning import learn
from dbs_core.tracking._model import MOST_MODES, MOST_ROUNDS
from dbs_core.tracking._recent import Recent
from dbs_core.tracking._records import TRELLIS_TYPES, Belief, Trellis
from dbs_core.tracking._report import MODE_WIDTH, MODES_WIDTH, PLANE_WIDTH, SPACE_WIDTH
from dbs_core.tracking._tables import tables
from dbs_core.tracking._workspace import workspace
from dbs_core.tracking.interface import ESTIMATE, READING_WIDTH, Mode, Placed
from dbs_core.tracking.site import Site

Trace = tuple[bytes, bytes, bytes, bytes]
"""One step's part of each array of a `Trellis`."""

NO_EVIDENCE = np.zeros(records.EVIDENCE.itemsize // 8)
_NO_HEALTH = np.zeros((0, 3))
_NO_READINGS = np.frombuffer(b"")
_USUAL_READINGS = 64
_LEARNT = 0.05  # A round that moves the tuning less than this has nothing more to learn.
_MOST_LEARNING_ROUNDS = 12
_NEGLIGIBLE = 1e-3
_KEPT_STEPS, _KEPT_CHAINS = 64, 16  # Making a short chain takes longer than clearing it.
_MIXER = 0x9E3779B97F4A7C15


class Window(NamedTuple):
    """A smoothed stretch of steps, and the belief that it started from. It lasts until the next."""

    start: Floats
    trellis: Trellis
    chain: Chain

    @property
    def evidence(self) -> Floats:
        """What it shows of the tuning, if its pass was asked to learn."""
        return self.chain.evidence.view(np.float64).copy()


class Passes:
    """The compiled passes with their scratch memory, so use them from one thread."""

    def __init__(self, site: Site, settings: Settings, step: float) -> None:
        self.tables = tables(site, step)
        self.health: Floats = np.zeros((len(site.sensors), 3))
        self._width = ESTIMATE + PLANE_WIDTH + SPACE_WIDTH * (site.dimensions == 3)
        self.result = np.zeros(self._width + MODES_WIDTH * bool(site.has_zones or site.floors))
        self.learns = len(self.tables.regimes) > 1 or any(s.adaptation > 1 for s in site.sensors)
        self._least_rounds = settings.iterations
        self._work = workspace(self.tables, settings)
        self._chains = Recent[tuple[int, int, int], Chain](_KEPT_CHAINS)
        self._make_room(_USUAL_READINGS)

    def _make_room(self, readings: int) -> None:
        counts = (1, 3 * readings, MOST_MODES, MOST_MODES**2)
        self._room = readings * READING_WIDTH
        self._trace = Trellis(*map(np.zeros, counts, TRELLIS_TYPES))
        self._counts = self._trace.steps.view(np.int32)[:3]
        self._bytes = [part.view(np.uint8).data for part in self._trace]
        self.__dict__.pop("_advance", None)

    @cached_property
    def digest(self) -> bytes:
        """Tells whether a dump was made under this very model."""
        return hashlib.sha256(b"".join(table.tobytes() for table in self.tables)).digest()[:8]

    @cached_property
    def blank(self) -> Floats:
        """The belief before a track's first step."""
        return self.learn(self._unlearnt(), NO_EVIDENCE)[0]

    def _unlearnt(self) -> Floats:
        summary, tuning = np.zeros(1, records.SUMMARY), np.ones(records.TUNING.itemsize // 8)
        summary["lone_sensor"], shared = records.UNHEARD, self.tables.shared
        slots = np.zeros(len(shared), records.SLOT)
        slots["sensor"], slots["axis"] = records.NONE, shared["code"]
        slots["variance"] = shared["variance"]
        return records.pack(Belief(summary, tuning, slots, np.zeros(0, records.MODE), np.zeros(0)))

    @cached_property
    def _advance(self) -> Callable[[Floats, Floats, Floats, int, int], int]:
        scratch = self._work, self.tables, self._trace, self.result
        examples = self.health, self.result, _NO_READINGS, 0, 0
        with compiling_beside(play_round, "dbs_core.tracking._compile"):
            return partial(entry_point(advance, *scratch, *examples), *scratch)

    @cached_property
    def _learn(self) -> Callable[..., float]:
        return entry_point(learn, self.tables, *[self.result] * 3)

    @cached_property
    def _examples(self) -> tuple[object, ...]:
        return self.tables, self.result, self._trace, blank_chain(self.tables, 1, 1, 1)

    @cached_property
    def _play_round(self) -> Callable[..., bool]:
        return entry_point(play_round, *self._examples, True, True)

    @cached_property
    def _conclude(self) -> Callable[..., bool]:
        return entry_point(conclude, *self._examples, 0, self.health)

    def compile_forward(self) -> None:
        """Compile the forward step."""
        _ = self._advance

    def compile_backward(self) -> None:
        """Compile the backward pass and the learning."""
        _ = self._play_round, self._conclude, self._learn

    def advance(
        self, belief: Floats, index: int, readings: Floats, seed: int, *, counted: bool = False
    ) -> tuple[Floats, Trace]:
        """Filter a step, and leave its estimate in `result`. If `counted`, `health` gets it."""
        if len(readings) > self._room:
            self._make_room(len(readings) // READING_WIDTH + 1)
        key = ((seed + index) * _MIXER >> 40) & 0xFFFFFF
        length = self._advance(self.health if counted else _NO_HEALTH, belief, readings, index, key)
        if not length:
            raise NumericalError("the readings of a step gave no finite estimate")
        (rows, modes, edges), (step, row, mode, edge) = self._counts.tolist(), self._bytes
        trace = (
            step.tobytes(),
            row[: rows * records.ROW.itemsize].tobytes(),
            mode[: modes * records.MODE.itemsize].tobytes(),
            edge[: edges * records.EDGE.itemsize].tobytes(),
        )
        return self._work.belief[:length].copy(), trace

    def learn(self, belief: Floats, evidence: Floats) -> tuple[Floats, float]:
        """The belief with the tuning that the evidence suggests, and how far that has moved."""
        belief = belief.copy()
        return belief, self._learn(self.tables, evidence, belief, self._work.cross)

    def smooth(self, start: Floats, traces: Sequence[Trace], *, learns: bool = False) -> Window:
        """Play rounds over the steps until they settle. If it `learns`, it gathers evidence."""
        window = self._lay_out(start, traces)
        for played in range(1, max(MOST_ROUNDS, self._least_rounds) + 1):
            settled = self._play_round(self.tables, *window, played == 1, learns)
            if settled and played >= self._least_rounds:
                break
        return window

    def smooth_and_learn(self, start: Floats, traces: Sequence[Trace]) -> Window:
        """As `smooth`, with the tuning learnt from these steps alone between the rounds."""
        window = self._lay_out(start, traces)
        for played in range(1, max(_MOST_LEARNING_ROUNDS, self._least_rounds) + 1):
            settled = self._play_round(self.tables, *window, played == 1, True)
            start, moved = self.learn(window.start, window.evidence)
            window = window._replace(start=start)
            if settled and moved < _LEARNT and played >= self._least_rounds:
                break
        return window

    def _lay_out(self, start: Floats, traces: Sequence[Trace]) -> Window:
        joined = map(bytearray().join, zip(*traces, strict=True))
        trellis = Trellis(*map(np.frombuffer, joined, TRELLIS_TYPES))
        slots = int(trellis.steps["slots"][-1])
        sizes = len(trellis.steps), len(trellis.rows), slots
        if sizes[0] > _KEPT_STEPS:
            return Window(start, trellis, self._blank_chain(sizes))
        return Window(start, trellis, self._chains.get(sizes, self._blank_chain))

    def _blank_chain(self, sizes: tuple[int, int, int]) -> Chain:
        return blank_chain(self.tables, *sizes)

    def results(self, window: Window, first: int, count: int) -> Floats:
        """The estimates of some of a window's steps."""
        results = np.empty((count, len(self.result)))
        if not self._conclude(self.tables, *window, first, results):
            raise NumericalError("the readings of a window gave no finite estimate")
        return results

    def results_at(self, window: Window, moments: Floats) -> Floats:
        """The estimates at moments between a window's steps, counted in steps and rising.

        Each becomes a step with no readings, so the smoothed steps stay as they are.
        """
        steps, chain, step = window.trellis.steps, window.chain, self.tables.site[0]["step"]
        origin = steps["index"][0]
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
            lines=chain.lines.copy(),
            slopes=chain.slopes.copy(),
            crosses=chain.crosses,
            guides=chain.guides[sources],
            rivals=chain.rivals[sources],
            prior=chain.prior,
        )
        window = Window(window.start, window.trellis._replace(steps=steps), finer)
        self._play_round(self.tables, *window, False, False)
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
