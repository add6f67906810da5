"""Which of a learner's knobs matter, and how each depends on the columns of the context."""

from typing import NamedTuple

import numpy as np

from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats
from pbco_dist.core.knobs import Knob
from pbco_dist.features.column import Column
from pbco_dist.learners.auto import influence
from pbco_dist.learners.auto.influence import Influence
from pbco_dist.learners.auto.playing import AutoPlayer
from pbco_dist.serving.contexts import Contexts

_POINTS, _MOST_LABELS, FEWEST_LOSSES = 25, 12, 20
SHOWN, _ROUGH = 3, 8  # columns for each knob; and a rough look takes one in so many contexts and values


class Dependence(NamedTuple):
    column: Column
    values: Floats  # numbers, or labels' codes
    actions: Floats  # by value, for each context of a sample
    importance: float  # how far the column moves the knob: as a share of its range, or how often to another label


class KnobEffect(NamedTuple):
    knob: Knob
    influence: Influence
    actions: Floats  # the greedy ones in a sample of contexts
    dependences: list[Dependence]  # the most important first


def knob_effects(player: AutoPlayer, reader: Contexts) -> list[KnobEffect]:
    """Each column in turn takes a range of its values, while the others keep theirs."""
    if player.history.size < FEWEST_LOSSES:
        raise InputError(f"The learner holds {player.history.size} losses, and needs {FEWEST_LOSSES} to be explained.")
    player.history.widen(len(player.is_label))
    knobs, sample = player.space.knobs, influence.sample(player)
    is_slow = influence.is_slow(player)
    described = [
        (column, places, values, donors)
        for column, places, values in reader.described(sample)
        if len(donors := _donors(column, values)) > 1
    ]

    def dependences(index: int, contexts: Floats, every: int) -> list[Dependence]:
        """By knob. Of a column of numbers it takes `every` so many donors."""
        column, places, values, donors = described[index]
        donors = donors if column.kind == "category" else donors[::every]
        varied = np.repeat(contexts[None], len(donors), axis=0)
        varied[:, :, places] = sample[donors, None, places]
        by_knob = player.greedy(varied.reshape(-1, sample.shape[1])).reshape(len(knobs), len(donors), -1)
        pairs = zip(knobs, by_knob, strict=True)
        return [Dependence(column, values[donors], actions, _importance(knob, actions)) for knob, actions in pairs]

    # A rough look at all the columns, and a close one at those that can be shown.
    rough = [dependences(index, sample[::_ROUGH], _ROUGH) for index in range(len(described))]
    importances = np.array([[found.importance for found in row] for row in rough]).reshape(-1, len(knobs))
    shown = np.argsort(-importances, axis=0, kind="stable")[: SHOWN * (1 + (len(knobs) == 1))]
    close = [dependences(index, sample, 1 + 2 * is_slow) for index in np.unique(shown)]
    ranked = (sorted((row[place] for row in close), key=lambda found: -found.importance) for place in range(len(knobs)))
    told = map(KnobEffect, knobs, influence.influences(player), player.greedy(sample), ranked)
    return sorted(told, key=lambda effect: (not effect.influence.is_clear, -effect.influence.if_random.value))


def _importance(knob: Knob, actions: Floats) -> float:
    if knob.labels:
        return float(1 - np.max([(actions == code).mean(axis=0) for code in np.unique(actions)], axis=0).mean())
    return float(knob.scale.all_to_unit(actions).std(axis=0).mean())


def _donors(column: Column, values: Floats) -> np.ndarray:
    """Rows that hold typical values."""
    if column.kind == "category":
        _, rows, counts = np.unique(values, return_index=True, return_counts=True)
        return rows[np.argsort(-counts)[:_MOST_LABELS]]
    order = np.argsort(values)[: np.count_nonzero(values == values)]
    return order[(np.linspace(0.02, 0.98, _POINTS) * len(order)).astype(int)] if len(order) else order
