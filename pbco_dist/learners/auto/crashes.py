"""Crashes: losses far above all others, as a user gives to a run that failed.

Where the action decides whether a round crashes, any loss above the others leads to the same best action. So such
crashes are scaled down until they no longer drown the rest. Crashes that come at random keep their full cost.
"""

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.learners.auto.history import Plays

FAR = 20.0  # times the span of the other losses
_BLAME = 0.25  # of the most that any knob has: a knob with less has no part in the crashes


def scaled_down(plays: Plays, played: Floats) -> Plays:
    """Together they add at most the other losses' span to the mean. So the rarer they get, the more each counts.

    They say nothing of the knobs that have no part in them. `played` has the actions after rounding.
    """
    ordered = np.sort(plays.losses)
    spans = (ordered - ordered[:1])[:-1]
    is_gap = (np.diff(ordered) > FAR * spans) & (spans > 0) & (np.arange(len(spans)) >= max(len(spans) / 4, 3))
    is_gap &= FAR * np.diff(ordered) > ordered[-1:] - ordered[:-1]  # else it is but one step of a long tail
    if not is_gap.any():
        return plays
    top, span = ordered[is_gap.argmax()], spans[is_gap.argmax()]
    has_crashed = plays.losses > top
    if not (is_cause := _causes(played, plays.contexts, has_crashed)).any():
        return plays
    deviations = plays.deviations * (is_cause[:, None] | ~has_crashed)
    return plays._replace(losses=np.minimum(plays.losses, top + span / has_crashed.mean()), deviations=deviations)


def _causes(played: Floats, contexts: Floats, has_crashed: np.ndarray) -> np.ndarray:
    """By knob. Most crashes must lie beyond all other rounds: along knobs, or on a line through knobs and context."""
    are_beyond = np.array([_is_beyond(values, has_crashed) for values in played])
    blame, inputs = are_beyond.mean(axis=1), np.column_stack([played.T, np.nan_to_num(contexts)])
    if are_beyond.any(axis=0).mean() <= 0.5:
        if len(inputs) < 10 * inputs.shape[1]:  # some line would separate any few rounds
            return np.zeros(len(played), bool)
        inputs = (inputs - inputs.mean(axis=0)) / (inputs.std(axis=0) + 1e-300)
        slopes = np.linalg.lstsq(inputs, has_crashed)[0]
        blame = np.abs(slopes[: len(played)]) * (_is_beyond(inputs @ slopes, has_crashed).mean() > 0.5)
    return blame > _BLAME * blame.max()


def _is_beyond(values: Floats, has_crashed: np.ndarray) -> np.ndarray:
    """By crash: whether no round with such a value ran."""
    ran, crashed = values[~has_crashed], values[has_crashed]
    if len(np.unique(values)) ** 2 < len(values):  # few values, which may have no order
        return ~np.isin(crashed, ran)
    return (crashed < ran.min()) | (crashed > ran.max())
