"""Groups of contexts that are stranded on a plateau, such as customers who never buy at the price that they are shown.

The *plateau* is a loss that comes again and again, and a *success* is any loss below it. A *group* is the rounds with
one label, or with a feature between two knots. Stranded groups show no slope, so they search widely, and are then moved
to where they had their successes.
"""

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.learners.auto.draft import Draft
from pbco_dist.learners.auto.ideal import Steps

SEARCHING = np.inf  # as a doubt
_SAMPLE = 4096  # of the latest rounds, which show who is stranded
_COMMON = 0.03  # the share of them that makes a loss a plateau
_EXPECTED, _STRANDED = 15, 0.05  # a group should have had so many successes, and had less than this share of those
_SEARCH_ROWS = 1500  # in a longer history, only a share of its rounds search
_SETBACKS, _SEARCHES = 3, 2000  # it gives up at so many losses above the plateau, or so many rounds
# It moves on so many successes, this near together, at this share of the usual rate.
_ENOUGH, _NEAR, _FAIR = 3, 0.05, 0.3
_ASIDE = 0.01  # the weight of its rounds until then


def search_share(rows: int) -> float:
    """Of a stranded group's rounds. A search may be costly, and only the next refit can call it off."""
    return _SEARCH_ROWS / max(rows, _SEARCH_ROWS)


class Rescue:
    """`doubts` is a table as in the policy. Until `find_stranded` is called, it changes nothing."""

    def __init__(self, draft: Draft) -> None:
        self._draft, self._moves = draft, np.full(draft.count, np.nan)
        self.doubts: Floats = np.zeros(draft.design.knots.values.shape)

    def find_stranded(self, widest: float) -> None:
        """`widest` is the deviation with which they search."""
        draft, slots = self._draft, self.doubts.shape[1]
        late = slice(-min(draft.count // 3, _SAMPLE), None)
        values, counts = np.unique(draft.rounds.losses[late], return_counts=True)
        plateaus = values[counts > max(_COMMON * counts.sum(), _EXPECTED)]
        if not len(plateaus):
            return
        gains, places = plateaus[-1] - draft.rounds.losses, draft.design.places
        groups, is_success = places[late].astype(np.int64) + slots * np.arange(len(self.doubts)), gains[late] > 0
        sizes, successes = (
            np.bincount(own.ravel(), minlength=self.doubts.size) for own in (groups, groups[is_success])
        )
        expected = sizes * (rate := float(is_success.mean()))
        stranded = np.flatnonzero((expected >= _EXPECTED) & (successes < _STRANDED * expected))
        for group in stranded[np.argsort(-expected[stranded], kind="stable")]:
            column, place = divmod(group, slots)
            rows = np.flatnonzero(places[:, column].astype(np.int64) == place)
            searches = rows[draft.rounds.deviations[rows] >= widest / 2]
            if np.count_nonzero(gains[searches] < 0) >= _SETBACKS:
                continue
            draft.relevance[rows], self._moves[rows] = _ASIDE, _refuge(draft.rounds.actions[rows], gains[rows], rate)
            self.doubts[column, place] = SEARCHING if len(searches) < _SEARCHES else 0.0

    @property
    def is_moving(self) -> bool:
        return not np.isnan(self._moves).all()

    def steered(self, steps: Steps) -> Steps:
        stays = np.isnan(self._moves)
        lengths = np.where(stays, steps.lengths, self._moves - self._draft.ideals)
        return Steps(lengths, np.where(stays, steps.weights, steps.weights.max()))


def _refuge(actions: Floats, gains: Floats, usual_rate: float) -> float:
    """The action around which the gain was largest, or NaN if there is no good one."""
    is_near = np.abs(actions - actions[gains > 0][-20:, None]) < _NEAR
    counts, successes, totals = is_near.sum(axis=1), is_near @ (1.0 * (gains > 0)), is_near @ gains
    scores = np.where((successes >= _ENOUGH) & (successes >= _FAIR * usual_rate * counts), totals / counts, 0)
    if not scores.max(initial=0) > 0:
        return np.nan
    return float(np.average(actions, weights=is_near[scores.argmax()] * gains.clip(0)))
