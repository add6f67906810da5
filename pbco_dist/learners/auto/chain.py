"""auto's model of all its knobs: a chain with one conditional model for each. It believes that

    loss = baseline(x) + regret₁(a₁ | x) + regret₂(a₂ | x, a₁) + regret₃(a₃ | x, a₁, a₂) + … + noise

A knob's regret is what its value costs, given the earlier knobs and with the later ones at their best. Any loss can be
written so. Each knob's context starts with a *conditioning feature* for each earlier knob, the latest first. So a
later knob follows an earlier one's exploration, along a valley of the loss and not up its sides.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.knobs import excluded
from pbco_dist.core.scales import Range
from pbco_dist.learners.auto.categorical import CategoricalModel
from pbco_dist.learners.auto.change import MISFIT
from pbco_dist.learners.auto.history import Plays
from pbco_dist.learners.auto.interface import Distributions
from pbco_dist.learners.auto.knob_policy import WIDEST, ConditionalModel, KnobPolicy
from pbco_dist.learners.auto.method import Parts, Setup
from pbco_dist.regression.additive import EVIDENCE

_TRUST = 4.0  # a round counts half if the other knobs' regrets are this many times their median


class Chain(NamedTuple):
    conditionals: tuple[ConditionalModel, ...]

    @property
    def first_number(self) -> float:
        return max(conditional.first_number for conditional in self.conditionals)

    @property
    def last_number(self) -> float:
        return max(conditional.last_number for conditional in self.conditionals)

    @property
    def rows(self) -> int:
        return max(conditional.rows for conditional in self.conditionals)

    @property
    def is_fitted(self) -> bool:
        return all(conditional.loss_unit for conditional in self.conditionals)

    def with_numbers(self, **fields: Any) -> "Chain":
        """Each conditional model takes those of the fields that it has."""
        own = (
            {name: value for name, value in fields.items() if name in conditional._fields}
            for conditional in self.conditionals
        )
        return Chain(
            tuple(conditional._replace(**values) for conditional, values in zip(self.conditionals, own, strict=True))
        )

    def conditioned(self, policies: Sequence[KnobPolicy], contexts: Floats, actions: Floats) -> Floats:
        """The last knob's contexts. Each earlier knob's lack one more column at the start: see `contexts_of`."""
        for policy, conditional, own in zip(policies[:-1], self.conditionals, actions, strict=False):
            contexts = np.column_stack([policy.conditioning(own, conditional.greedy(contexts)), contexts])
        return contexts

    def contexts_of(self, place: int, conditioned: Floats) -> Floats:
        return np.ascontiguousarray(conditioned[:, len(self.conditionals) - 1 - place :])

    def regrets(self, policies: Sequence[KnobPolicy], conditioned: Floats, actions: Floats) -> Floats:
        """By knob and round."""
        found = [own.regrets(self.contexts_of(k, conditioned), actions[k]) for k, own in enumerate(self.conditionals)]
        return np.array([own * _applying(policy, actions) for own, policy in zip(found, policies, strict=True)])

    def greedy(
        self,
        policies: Sequence[KnobPolicy],
        contexts: Floats,
        bounds: Sequence[Range],
        choose: Callable[[int, Floats], Floats],
    ) -> Floats:
        found = []
        for place, (policy, conditional) in enumerate(zip(policies, self.conditionals, strict=True)):
            if isinstance(conditional, CategoricalModel):
                ideals = conditional.greedy(contexts, excluded(bounds[place]))
            else:
                ideals = conditional.greedy(contexts)
            found.append(choose(place, ideals))
            if policies[place + 1 :]:
                contexts = np.column_stack(
                    [policy.conditioning(policy.knob.scale.all_to_unit(found[-1]), ideals), contexts]
                )
        return np.array(found)

    def distributions(self, policies: Sequence[KnobPolicy], x: Floats, bounds: Sequence[Range]) -> Distributions:
        last = len(policies) - 1
        told = np.concatenate([np.empty(last), x]) if last else x  # filled in from the context backwards
        for place, policy in enumerate(policies):
            distribution, ideal = policy.distribution(
                self.conditionals[place], told[last - place :] if last else x, bounds[place]
            )
            number, _ = yield distribution
            told[last - place - 1] = policy.conditioning_of_one(number, ideal)

    def excess(self, policies: Sequence[KnobPolicy], plays: Plays, contexts: Floats, actions: Floats) -> Floats:
        return self.regrets(policies, self.conditioned(policies, contexts, actions), actions).sum(axis=0)

    def errors(self, policies: Sequence[KnobPolicy], plays: Plays, is_label: Ints) -> Floats:
        return self.surprises(policies, plays)[0]

    def surprises(self, policies: Sequence[KnobPolicy], plays: Plays) -> tuple[Floats, Floats, Floats]:
        conditioned = self.conditioned(policies, plays.contexts, plays.actions)
        # Any knob's model has the baseline, if it was fitted to all the rounds.
        last = max((place for place, policy in enumerate(policies) if policy.is_in_every_round), default=0)
        means, deviations = self.conditionals[last].expect(self.contexts_of(last, conditioned), plays.actions[last])
        regrets = self.regrets(policies, conditioned, plays.actions)
        deviations += MISFIT * self.conditionals[last].loss_unit
        return plays.losses - means - np.delete(regrets, last, axis=0).sum(axis=0), deviations, regrets.sum(axis=0)

    def restarted(self, policies: Sequence[KnobPolicy], number: float) -> "Chain":
        conditionals = zip(self.conditionals, policies, strict=True)
        return Chain(
            tuple(
                conditional.restarted(number, min(WIDEST / EVIDENCE, policy.widest))
                for conditional, policy in conditionals
            )
        )

    def as_data(self) -> dict[str, Any]:
        return {
            "chain": [
                {"menu" if isinstance(conditional, CategoricalModel) else "belief": conditional}
                for conditional in self.conditionals
            ]
        }


def built(
    policies: Sequence[KnobPolicy],
    contexts: Floats,
    is_label: Ints,
    actions: Floats,
    make: Callable[[int, Floats, Ints], ConditionalModel],
) -> Chain:
    """Knob by knob. `make` gets the knob's place, its contexts and which of their columns are labels."""
    conditionals = [make(0, contexts, is_label)]
    for place, (policy, own) in enumerate(zip(policies[:-1], actions, strict=False), 1):
        contexts = np.column_stack([policy.conditioning(own, conditionals[-1].greedy(contexts)), contexts])
        is_label = np.append(int(bool(policy.size)), is_label)
        conditionals.append(make(place, contexts, is_label))
    return Chain(tuple(conditionals))


def refit(
    old: Chain, policies: Sequence[KnobPolicy], plays: Plays, is_label: Ints, parts: Parts, setups: list[Setup]
) -> Chain:
    """Each knob in turn learns from the losses less the other knobs' regrets."""
    former = old.conditioned(policies, plays.contexts, plays.actions)
    regrets = old.regrets(policies, former, plays.actions) if policies[1:] else np.zeros_like(plays.actions)

    def make(place: int, contexts: Floats, is_label: Ints) -> ConditionalModel:
        others, rows = regrets.sum(axis=0) - regrets[place], plays.telling(place)
        if (applies := _applying(policies[place], plays.actions)) is not True:
            rows = np.flatnonzero(plays.deviations[place] * applies)
        rounds = plays.knob(place)._replace(losses=plays.losses - others, contexts=contexts).take(rows)
        own = setups[place]._replace(
            former=old.contexts_of(place, former)[rows],
            others=others[rows],
            trust=_trust(others[rows]),
            conditioning=sum(not policy.size for policy in policies[:place]),
            knobs=len(policies),
        )
        conditional = policies[place].refit(old.conditionals[place], rounds, is_label, parts, own)
        if not policies[place].is_in_every_round and conditional.first_number in rounds.numbers[:1]:
            conditional = conditional._replace(first_number=0.0)  # the rounds before its first are not out of date
        if policies[place + 1 :]:
            regrets[place] = conditional.regrets(contexts, plays.actions[place]) * applies
        return conditional

    return built(policies, plays.contexts, is_label, plays.actions, make)


def _applying(policy: KnobPolicy, actions: Floats) -> Any:
    return policy.applies(actions) if policy.applies else True


def _trust(others: Floats) -> Floats | float:
    """A round's weight. The larger the other knobs' regrets, the larger is the error that is left of them."""
    usual = float(np.median(np.abs(others))) if len(others) else 0.0
    return 1 / (1 + (others / (_TRUST * usual)) ** 2) if usual > 0 else 1.0
