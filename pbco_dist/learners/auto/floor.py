"""A floor: a stretch of actions that all have the least loss, as when any setting near the ideal is accepted.

The shape cannot tell one such action from another, and would let the policy wander to the stretch's edge.
"""

import numpy as np

from pbco_dist.learners.auto.draft import Draft

_COMMON, _FEWEST = 0.3, 15  # the share and the number of rounds that must have the least loss
_STRAYS = 2  # of those, at each end, that do not count toward the stretch
_SOLID = 0.9  # the share of rounds in the stretch's central half that must have it
_DEVIATIONS = 16  # that fit in the stretch


def middle(draft: Draft) -> tuple[float, float] | None:
    """If there is a floor: its middle's offset from the ideal, and a deviation that stays on it."""
    rounds = draft.rounds
    is_inside = (rounds.actions > 0) & (rounds.actions < 1)
    offsets = ((rounds.actions - draft.ideals) / draft.widths)[is_inside]
    is_least = rounds.losses[is_inside] == rounds.losses.min()
    if np.count_nonzero(is_least) < max(_FEWEST, _COMMON * draft.count):
        return None
    low, high = np.sort(offsets[is_least])[[_STRAYS, -1 - _STRAYS]]
    centre, span = float(low + high) / 2, float(high - low)
    central, near = (
        is_least[rows].sum() / max(rows.sum(), 1)
        for rows in (np.abs(offsets - centre) < span / 4, np.abs(offsets) < draft.shape.unit)
    )
    return (centre, span / _DEVIATIONS) if central >= max(near, _SOLID) else None
