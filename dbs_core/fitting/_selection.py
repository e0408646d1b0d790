"""Forward selection: from the given site, one change after another, each only if it helps."""

from collections.abc import Callable, Sequence

from dbs_core.errors import NumericalError
from dbs_core.fitting._validation import LIKELY, SURE, Validation
from dbs_core.fitting.result import Part
from dbs_core.fitting.walks import Folds
from dbs_core.tracking.site import Site

Knob = Callable[[Site, bool], Site]
"""Turns one setting up or down by a notch."""

_MOST_TURNS = 3


class Selection:
    """A site for each fold, fitted without it, and last the one that is fitted to all."""

    def __init__(self, given: Site, held_out: Validation, folds: Folds) -> None:
        self.held_out, self.sites = held_out, [given] * (len([*folds]) + 1)
        self.given, self.misses = self.sites, held_out.misses(self.sites)
        self.verdicts: dict[Part, bool] = {}

    def offer(
        self, part: Part, sites: Sequence[Site], rival: Sequence[Site] = (), presumed: bool = False
    ) -> bool:
        """Take these sites if they are better, also than a simpler `rival`.

        Those that other evidence asks for are `presumed` to be, unless they are likely worse.
        """
        if sites[-1] == self.sites[-1]:
            return False
        self.verdicts.setdefault(part, False)
        try:
            misses = self.held_out.misses(sites)
            if rival and not misses.beats(self.held_out.misses(rival), LIKELY):
                return False
        except NumericalError:
            return False
        # Errors and motion stand in for what a track learns. Unless laws were wrong, it does well.
        is_measured = part in ("latency", "laws", "maps", "presence") or self.verdicts.get("laws")
        if presumed:
            better = not self.misses.beats(misses, LIKELY)
        else:
            better = misses.beats(self.misses, LIKELY if is_measured else SURE)
        if better:
            self.sites, self.misses, self.verdicts[part] = list(sites), misses, True
        return better

    def confirm(self) -> None:
        """Each change was only likely to help. Undo them all, unless together they surely do."""
        if not self.misses.beats(self.held_out.misses(self.given), SURE):
            self.undo()

    def undo(self) -> None:
        """Go back to the given site."""
        self.sites, self.misses = self.given, self.held_out.misses(self.given)
        self.verdicts = dict.fromkeys(self.verdicts, False)

    def turn(self, part: Part, knob: Knob) -> None:
        """Turn a knob in the direction that helps, for as long as it does."""
        for up in (True, False):
            turns = 0
            while turns < _MOST_TURNS and self.offer(part, [knob(s, up) for s in self.sites]):
                turns += 1
            if turns:
                return
