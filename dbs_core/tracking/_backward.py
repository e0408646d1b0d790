"""The backward pass over a window: the lineage, then rounds between the chain and the readings."""

from dbs_core._arrays import Floats
from dbs_core._gaussian import mix
from dbs_core._jit import kernel, short_loop_kernel
from dbs_core._views import view, wipe
from dbs_core.tracking._chain import Chain, clear, filter_chain, smooth_chain
from dbs_core.tracking._hidden import hidden_covariance, note_residual
from dbs_core.tracking._lineage import trace_back
from dbs_core.tracking._model import RIVAL_WEIGHT, SETTLED
from dbs_core.tracking._parity import observe_lasting, observe_ranges
from dbs_core.tracking._records import NONE, Trellis, belief_in
from dbs_core.tracking._report import report
from dbs_core.tracking._revision import inherit, is_calm, relinearise, reweigh
from dbs_core.tracking._rows import follow_slots, restore_slots
from dbs_core.tracking._status import AMBIGUOUS, DIVERGED, INITIALISING, TRACKING
from dbs_core.tracking._tables import OWN_SENSORS, Tables
from dbs_core.tracking.interface import STATUS

_HEDGED = 0.1  # The roughness at which the guide has half of its most say, which is a half.


@short_loop_kernel
def play_round(
    tables: Tables, packed: bytes, trellis: Trellis, chain: Chain, first: bool, learns: bool
) -> bool:
    """Smooth the chain from the belief `packed`, judge every row again, and tell if all is settled.

    The `first` round takes its pseudo-measurements from the forward filter, and ends early if the
    window is calm. One that `learns` leaves all the window's evidence in the chain.
    """
    start, inherited = belief_in(packed), False
    tuning = start.tuning[0]
    if first:
        clear(chain, len(trellis.steps), len(trellis.rows))
        trace_back(tables, start, trellis, chain)
        relinearise(tables, tuning, trellis, chain, True)
        inherited = inherit(trellis.rows, chain)
        if not inherited:
            reweigh(tables, start, trellis.rows, chain, True)
    _forget_evidence(chain)
    filter_chain(tables, start, trellis, chain, learns)
    smooth_chain(tables, tuning, trellis, chain, learns)
    if inherited and not learns and is_calm(trellis, chain):
        return True
    moved = relinearise(tables, tuning, trellis, chain, False)
    moved = max(moved, reweigh(tables, start, trellis.rows, chain, False))
    if learns:
        observe_lasting(tables, trellis, chain)
        observe_ranges(tables, tuning, trellis, chain)
    return moved < SETTLED**2


@kernel
def _forget_evidence(chain: Chain) -> None:
    """All but that of the regimes, which comes from the lineage."""
    regimes, kept = chain.evidence[0]["regimes"], chain.weights[2]
    for r in range(len(regimes)):
        kept[r] = regimes[r]
    wipe(chain.evidence)
    for r in range(len(regimes)):
        regimes[r] = kept[r]


@short_loop_kernel
def conclude(
    tables: Tables, packed: bytes, trellis: Trellis, chain: Chain, first: int, results: Floats
) -> bool:
    """Fill in the results of the steps from `first` on, and tell whether all are finite.

    On a rough signal map one history stands for many, so the guide gets a say again.
    """
    start, site, slots = belief_in(packed), tables.site[0], chain.slots
    axes, tuning, at, finite = site["dimensions"], start.tuning[0], 0, True
    main = view(chain.moments, 0, (2 * axes + 1, 2 * axes))
    restore_slots(start.slots, slots)
    for k in range(first + len(results)):
        step, link = trellis.steps[k], chain.links[k]
        rows = trellis.rows[at : at + step["rows"]]
        for row in rows:
            follow_slots(tables, tuning, slots, row)
            if row["slot"] != NONE:
                slot, line = slots[row["slot"]], chain.lines[at]
                slot["heard"], slot["noise"] = step["index"], line["noise"]
                note_residual(slot, row, chain.slopes[at, :axes], -line["miss"])
            at += 1
        if k >= first:
            mix(main, chain.marginals[k], 1.0, 2 * axes)
            say = 0.5 * link["roughness"] / (link["roughness"] + _HEDGED)
            mix(main, chain.guides[k], say, 2 * axes)
            hidden_covariance(tables, tuning, slots, rows, step["index"], main, chain.geometry)
            rivals, hidden, result = chain.rivals[k], chain.geometry[3], results[k - first]
            spare = chain.vectors[0]
            finite &= report(site, step, main, rivals, link["rivals"], hidden, spare, result)
    _revise_status(trellis, chain, first, results)
    return finite


@kernel
def _revise_status(trellis: Trellis, chain: Chain, first: int, results: Floats) -> None:
    """Hindsight settles the first steps of a track, and spoils those that led to a search."""
    found = astray = False
    for k in range(len(trellis.steps) - 1, first - 1, -1):
        step, doubted = trellis.steps[k], chain.links[k]["rivals"] > RIVAL_WEIGHT
        found = found or step["status"] == TRACKING
        astray = step["status"] == DIVERGED or (astray and step["alarmed"])
        if k - first < len(results):
            if astray:
                results[k - first, STATUS] = DIVERGED
            elif step["status"] != INITIALISING or (found and not doubted):
                results[k - first, STATUS] = AMBIGUOUS if doubted else TRACKING
        found = found and (k == 0 or step["searches"] <= trellis.steps[k - 1]["searches"])


@kernel
def list_wild(tables: Tables, trellis: Trellis, chain: Chain, first: int, count: int) -> int:
    """List in the chain the readings of `count` steps that are not believed, and count them."""
    at = found = 0
    for k in range(first + count):
        for row in trellis.rows[at : at + trellis.steps[k]["rows"]]:
            is_reading = row["joint"] > 0 and row["sensor"] < len(tables.sensors) - OWN_SENSORS
            if k >= first and is_reading and chain.lines[at]["fit"] < 0.5:
                chain.wild[found, 0], chain.wild[found, 1] = k - first, row["sensor"]
                chain.wild[found, 2] = row["delay"] + tables.sensors[row["sensor"]]["latency"]
                found += 1
            at += 1
    return found
