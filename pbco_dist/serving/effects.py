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


class Dependence(NamedTuple):
    column: Column
    values: Floats  # numbers, or labels' codes
    actions: Floats  # by value, for each context of a sample
    importance: float  # how far the column moves the knob: as a share of its range, or how often to another label


class KnobStory(NamedTuple):
    knob: Knob
    influence: Influence
    actions: Floats  # the greedy ones in a sample of contexts
    dependences: list[Dependence]  # the most important first


def stories(player: AutoPlayer, reader: Contexts) -> list[KnobStory]:
    """Each column in turn takes a range of its values, while the others keep theirs."""
    if player.history.size < FEWEST_LOSSES:
        raise InputError(f"The learner holds {player.history.size} losses, and needs {FEWEST_LOSSES} to be explained.")
    player.history.widen(len(player.is_label))
    knobs, sample = player.space.knobs, influence.sample(player)
    found: list[list[Dependence]] = [[] for _ in knobs]
    for column, places, values in reader.described(sample):
        if len(donors := _donors(column, values)) > 1:
            varied = np.repeat(sample[None], len(donors), axis=0)
            varied[:, :, places] = sample[donors, None, places]
            actions = player.greedy(varied.reshape(-1, sample.shape[1])).reshape(len(knobs), len(donors), -1)
            for knob, own, listed in zip(knobs, actions, found, strict=True):
                listed.append(Dependence(column, values[donors], own, _importance(knob, own)))
    ranked = (sorted(listed, key=lambda own: -own.importance) for listed in found)
    told = map(KnobStory, knobs, influence.influences(player), player.greedy(sample), ranked)
    return sorted(told, key=lambda own: (not own.influence.is_clear, -own.influence.if_random))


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
