"""Columns that may be known only after the action. No test can prove that, so this looks for its three usual signs.

Only a column that goes with the action can do harm. It is suspect if it gives the loss away; if it
makes the action seem to follow columns that it otherwise does not; or if it only restates the action.
"""

from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.offpolicy.log import CERTAIN, Features, Log
from pbco_dist.regression import plain
from pbco_dist.regression.design import Design, table_sums

_SAMPLE, _MOST_SUSPECTS, _MOST_VALUES, _NOTABLE = 6000, 3, 40, 0.02
_GIVEN_AWAY, _NO_WORSE = 0.25, 1.15  # factors on the typical error of a model of the loss


class _Sample(NamedTuple):
    contexts: Floats
    actions: Floats
    losses: Floats
    features: Features

    def _columns(self, names: set[str]) -> list[int]:
        return [place for name, own in self.features.places.items() if name in names for place in own]

    def of_action(self, names: set[str]) -> tuple[dict[str, float], Floats]:
        """The share of the action's variance that each of these columns explains, and what is left of the action."""
        columns = self._columns(names)
        design = Design(np.ascontiguousarray(self.contexts[:, columns]), self.features.is_label[columns])
        found = plain.additive_fit(design, self.actions)
        masks = {name: np.isin(columns, self.features.places[name])[:, None] for name in names}
        sums = {name: table_sums(found.table * mask, design.places) for name, mask in masks.items()}
        return {name: float(own.var() / self.actions.var()) for name, own in sums.items()}, self.actions - found.fitted

    def loss_errors(self, names: set[str], actions: Floats) -> Floats:
        columns = self._columns(names)
        inputs = np.ascontiguousarray(np.column_stack([self.contexts[:, columns], actions]))
        design = Design(inputs, np.append(self.features.is_label[columns], 0))
        rest = self.losses - plain.additive_fit(design, self.losses).fitted
        return (rest - plain.cross_fit(design.places, rest, np.arange(len(rest)))[0]) / self.losses.std()


def _typical(errors: Floats) -> float:
    return float(np.exp(np.log(np.abs(errors) + 1e-3).mean()))


def suspects(log: Log, actions: Floats, features: Features, is_vouched: bool) -> list[str]:
    """`is_vouched` says that the log's densities confirm how closely the actions follow the contexts."""
    rows, names = slice(None, None, -(-len(actions) // _SAMPLE)), set(features.places)
    sample = _Sample(log.contexts[rows], np.array(actions[rows]), np.array(log.losses[rows]), features)
    if not (np.ptp(sample.losses) and np.ptp(sample.actions)):
        return []
    shares, misses = sample.of_action(names)
    chance = CERTAIN**2 / len(misses) * misses.var() / sample.actions.var()
    sizes = sample._replace(actions=np.abs(misses)).of_action(names)[0]
    links = {name: max(shares[name], sizes[name]) for name in features.places}
    linked = [name for name in links if links[name] > max(_NOTABLE, chance)]
    whole, found = sample.loss_errors(names, sample.actions) if linked else misses, []
    for name in sorted(linked, key=lambda name: -links[name])[:_MOST_SUSPECTS]:
        if _is_cut_from(column := sample.contexts[:, features.places[name][0]], sample.losses):
            return [name]
        others, without = names - {name}, sample.loss_errors(names - {name}, sample.actions)
        gain = _typical(whole) / _typical(without)
        # Sound measurements that go together can cancel in the same way, so this sign is for flags and counts.
        is_outcome = gain < 1 / _NO_WORSE and len(np.unique(column)) <= _MOST_VALUES
        alone = sample.of_action(others)[0] if is_outcome else shares
        is_collider = any(shares[own] > max(chance, 4 * alone[own]) for own in others)
        if is_collider or (gain < _GIVEN_AWAY and _gives_away(sample, name, whole, without)):
            found.append(name)
        elif shares[name] > 0.5 and not is_vouched and _is_unrelated(misses, without):
            # Were it what a rule follows, the loss would go with the action's distance from the rule.
            gains = sample.loss_errors(others, misses) ** 2 - without**2
            found += [name] * bool(gains.sum() > CERTAIN * np.linalg.norm(gains))
    return found


def _is_cut_from(column: Floats, losses: Floats) -> bool:
    """As a flag such as `slow` is: it changes at a few losses, and there they leave no gap."""
    order = np.argsort(losses)
    cuts, steps = np.flatnonzero(np.diff(np.nan_to_num(column[order]))), np.diff(losses[order])
    return bool(0 < len(cuts) <= _MOST_SUSPECTS and steps[cuts].max() < 0.05 * losses.std())


def _is_unrelated(misses: Floats, errors: Floats) -> bool:
    products = (errors * (own - own.mean()) for own in (misses, np.abs(misses)))
    return all(abs(own.sum()) < 3 * np.linalg.norm(own) for own in products)


def _gives_away(sample: _Sample, name: str, whole: Floats, without: Floats) -> bool:
    """A loss without noise is foretold by sound columns too. But then no one of them makes the others needless."""
    column = sample.contexts[:, sample.features.places[name][0]]
    values, counts = np.unique(column[column == column], return_counts=True)
    if any(not np.ptp(sample.losses[column == value]) for value in values[counts > len(column) / 10]):
        return True
    with_it, with_none = (_typical(sample.loss_errors(own, sample.actions)) for own in ({name}, set()))
    return with_it < _NO_WORSE * _typical(whole) and with_none > _NO_WORSE * _typical(without)
