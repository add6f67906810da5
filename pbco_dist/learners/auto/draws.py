"""How an action is drawn: one knob after the other, so that its propensity is the product of theirs.

A draw is rounded to a step, and moved to the nearest value that the rules allow. auto learns from the draw as it was
before: steps alone would not show which way the next one lies, and so its models need to know nothing of rules.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from pbco_dist.core.jit import Floats
from pbco_dist.core.knobs import Among, excluded
from pbco_dist.core.rulebook import Known, RuleBook
from pbco_dist.core.scales import Range
from pbco_dist.learners.auto.distributions import ActionDistribution, Part, spread_out, within
from pbco_dist.learners.auto.interface import Model
from pbco_dist.learners.auto.joint.model import Joint
from pbco_dist.learners.auto.knob_policy import NEAR_INITIAL
from pbco_dist.learners.auto.state import AutoState


class Draw(NamedTuple):
    numbers: list[float]  # NaN for a knob that does not apply
    memo: tuple[float, ...]  # each knob's draw, antithetic and deviation
    propensity: float
    is_dense: bool  # whether that is a density


def bounds_of(player: AutoState, allowed: Sequence[Range] | None) -> list[Any]:
    """In the unit range."""
    if not allowed:
        return player.unit_ranges
    pairs = zip(player.space.knobs, allowed, strict=True)
    return [Among.of(map(knob.scale.to_unit, ends), excluded(ends)) for knob, ends in pairs]


def draw(
    player: AutoState,
    model: Model,
    x: Floats,
    allowed: Sequence[Range] | None,
    book: RuleBook | None = None,
    known: Known = (),
    given: Sequence[float] = (),
) -> Draw:
    """With `given` numbers it draws nothing, and finds only their probability, which is 0 if they have a density."""
    space, bounds = player.space, bounds_of(player, allowed)
    ranges, distributions = allowed or space.ranges, model.distributions(player.policies, x, bounds)
    numbers: list[float] = []
    memo: tuple[float, ...] = ()
    sent: Any = None
    propensity, is_dense = 1.0, False
    for place, knob in enumerate(space.knobs):
        distribution: Any = distributions.send(sent)
        (low, high), ends = bounds[place], ranges[place]
        if player.spreads_out and knob.initial is None and not knob.labels:
            centre = low + (high - low) * spread_out(player.count, place, len(bounds))
            distribution = ActionDistribution(centre, NEAR_INITIAL, [0.0], 0.0)
        if space.conditions and not space.applies(knob.name, numbers):
            # The later knobs must not follow a draw that no one sees. The joint model has to learn that it is idle.
            usual = within(distribution.draw(0.5)[0], low, high)
            drawn = distribution.draw(player.rng.random())[0] if isinstance(model, Joint) and not given else usual
            memo, sent = (*memo, drawn, drawn, 0.0), (knob.nearest(usual, ends), (-math.inf, math.inf))
            numbers.append(math.nan)
            continue
        drawn, antithetic, deviation = (
            (knob.scale.to_unit(given[place]), 0.0, 0.0) if given else distribution.draw(player.rng.random())
        )
        memo += within(drawn, low, high), within(antithetic, low, high), deviation
        if book and place in book.groups:
            ends, cuts = book.pieces(place, numbers, known, ranges).around(drawn)
            number = book.confirmed(place, knob.nearest(drawn, ends), numbers, known, ranges)
            distribution, (first, last) = Part(distribution, *cuts), knob.cells(number)
            alike = cuts[0] if number == ends[0] else first, cuts[1] if number == ends[1] else last
            sent = number, alike if number in ends else None
        else:
            sent = (number := knob.nearest(drawn, ends)), None
        factor, has_density = knob.propensity(number, distribution, ends)
        if given and (has_density or not factor or not math.isclose(number, given[place])):
            return Draw([], (), 0.0, False)
        numbers.append(number)
        propensity, is_dense = propensity * factor, is_dense or has_density
    return Draw(numbers, memo, propensity, is_dense)
