"""auto's model of all its knobs: a chain with one link for each. It believes that

    loss = baseline(x) + regret₁(a₁ | x) + regret₂(a₂ | x, a₁) + regret₃(a₃ | x, a₁, a₂) + … + noise

A knob's regret is what its value costs, given the earlier knobs and with the later ones at their best. Any loss can be
written so. Each link is the model of one knob, whose context starts with a *hint* of each earlier knob, the latest
first. So a later knob follows an earlier one's exploration, along a valley of the loss and not up its sides.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.scales import Range
from pbco_dist.learners.auto.change import MISFIT
from pbco_dist.learners.auto.dial import WIDEST, Dial, Link
from pbco_dist.learners.auto.history import Plays
from pbco_dist.learners.auto.interface import Lotteries
from pbco_dist.learners.auto.menu import Menu
from pbco_dist.learners.auto.method import Parts, Setup
from pbco_dist.regression.additive import EVIDENCE

_TRUST = 4.0  # a round counts half if the other knobs' regrets are this many times their median


class Chain(NamedTuple):
    links: tuple[Link, ...]

    @property
    def first_number(self) -> float:
        return max(link.first_number for link in self.links)

    @property
    def last_number(self) -> float:
        return max(link.last_number for link in self.links)

    @property
    def rows(self) -> int:
        return max(link.rows for link in self.links)

    @property
    def is_fitted(self) -> bool:
        return all(link.loss_unit for link in self.links)

    def with_numbers(self, **fields: Any) -> "Chain":
        """Each link takes those of the fields that it has."""
        own = ({name: value for name, value in fields.items() if name in link._fields} for link in self.links)
        return Chain(tuple(link._replace(**values) for link, values in zip(self.links, own, strict=True)))

    def hinted(self, dials: Sequence[Dial], contexts: Floats, actions: Floats) -> Floats:
        """The last link's contexts. Each earlier link's lack one more column at the start: see `contexts_of`."""
        for dial, link, own in zip(dials[:-1], self.links, actions, strict=False):
            contexts = np.column_stack([dial.hints(own, link.greedy(contexts)), contexts])
        return contexts

    def contexts_of(self, place: int, hinted: Floats) -> Floats:
        return np.ascontiguousarray(hinted[:, len(self.links) - 1 - place :])

    def regrets(self, hinted: Floats, actions: Floats) -> Floats:
        """By knob and round."""
        return np.array([link.regrets(self.contexts_of(k, hinted), actions[k]) for k, link in enumerate(self.links)])

    def greedy(
        self, dials: Sequence[Dial], contexts: Floats, bounds: Sequence[Range], choose: Callable[[int, Floats], Floats]
    ) -> Floats:
        found = []
        for place, (dial, link) in enumerate(zip(dials, self.links, strict=True)):
            found.append(choose(place, ideals := link.greedy(contexts)))
            if dials[place + 1 :]:
                contexts = np.column_stack([dial.hints(dial.knob.scale.all_to_unit(found[-1]), ideals), contexts])
        return np.array(found)

    def lotteries(self, dials: Sequence[Dial], x: Floats, bounds: Sequence[Range]) -> Lotteries:
        last = len(dials) - 1
        told = np.concatenate([np.empty(last), x]) if last else x  # the hints are filled in from the context backwards
        for place, dial in enumerate(dials):
            lottery, ideal = dial.lottery(self.links[place], told[last - place :] if last else x, *bounds[place])
            number = yield lottery
            told[last - place - 1] = dial.hint(number, ideal)

    def excess(self, dials: Sequence[Dial], plays: Plays, contexts: Floats, actions: Floats) -> Floats:
        return self.regrets(self.hinted(dials, contexts, actions), actions).sum(axis=0)

    def errors(self, dials: Sequence[Dial], plays: Plays, is_label: Ints) -> Floats:
        return self.surprises(dials, plays)[0]

    def surprises(self, dials: Sequence[Dial], plays: Plays) -> tuple[Floats, Floats, Floats]:
        hinted = self.hinted(dials, plays.contexts, plays.actions)
        (means, deviations), regrets = (
            self.links[-1].expect(hinted, plays.actions[-1]),
            self.regrets(hinted, plays.actions),
        )
        deviations += MISFIT * self.links[-1].loss_unit
        return plays.losses - means - regrets[:-1].sum(axis=0), deviations, regrets.sum(axis=0)

    def restarted(self, dials: Sequence[Dial], number: float) -> "Chain":
        links = zip(self.links, dials, strict=True)
        return Chain(tuple(link.restarted(number, min(WIDEST / EVIDENCE, dial.widest)) for link, dial in links))

    def as_data(self) -> dict[str, Any]:
        return {"chain": [{"menu" if isinstance(link, Menu) else "belief": link} for link in self.links]}


def built(
    dials: Sequence[Dial], contexts: Floats, is_label: Ints, actions: Floats, make: Callable[[int, Floats, Ints], Link]
) -> Chain:
    """Link by link. `make` gets the knob's place, its contexts and which of their columns are labels."""
    links = [make(0, contexts, is_label)]
    for place, (dial, own) in enumerate(zip(dials[:-1], actions, strict=False), 1):
        contexts = np.column_stack([dial.hints(own, links[-1].greedy(contexts)), contexts])
        is_label = np.append(int(bool(dial.size)), is_label)
        links.append(make(place, contexts, is_label))
    return Chain(tuple(links))


def refit(old: Chain, dials: Sequence[Dial], plays: Plays, is_label: Ints, parts: Parts, setups: list[Setup]) -> Chain:
    """Each link in turn learns from the losses less the other knobs' regrets."""
    former = old.hinted(dials, plays.contexts, plays.actions)
    regrets = old.regrets(former, plays.actions) if dials[1:] else np.zeros_like(plays.actions)

    def make(place: int, contexts: Floats, is_label: Ints) -> Link:
        others, rows = regrets.sum(axis=0) - regrets[place], plays.telling(place)
        rounds = plays.knob(place)._replace(losses=plays.losses - others, contexts=contexts).take(rows)
        own = setups[place]._replace(
            former=old.contexts_of(place, former)[rows],
            others=others[rows],
            trust=_trust(others[rows]),
            hints=sum(not dial.size for dial in dials[:place]),
            knobs=len(dials),
        )
        link = dials[place].refit(old.links[place], rounds, is_label, parts, own)
        if dials[place + 1 :]:
            regrets[place] = link.regrets(contexts, plays.actions[place])
        return link

    return built(dials, plays.contexts, is_label, plays.actions, make)


def _trust(others: Floats) -> Floats | float:
    """A round's weight. The larger the other knobs' regrets, the larger is the error that is left of them."""
    usual = float(np.median(np.abs(others))) if len(others) else 0.0
    return 1 / (1 + (others / (_TRUST * usual)) ** 2) if usual > 0 else 1.0
