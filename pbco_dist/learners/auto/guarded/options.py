"""From the arguments `default`, `control`, `limits` and `rules` to checked guards."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field

from pbco_dist.core.choices import is_number
from pbco_dist.core.errors import InputError
from pbco_dist.core.knob_keys import Description
from pbco_dist.core.protocol import LARGEST_LOSS
from pbco_dist.core.space import space_of
from pbco_dist.core.spec import NonNegative, Spec
from pbco_dist.core.values import plain
from pbco_dist.learners.auto.state import Guards, Options

_USUAL_CONTROL, _MOST_LIMITS = 0.05, 16


class _Control(Spec):
    control: Annotated[NonNegative, Field(lt=1)] | None


def with_guards(
    options: Options, default: Any = None, control: Any = None, limits: Any = None, rules: Any = None
) -> Options:
    knobs, control = options.knobs, _Control.parse({"control": control}).control
    if default is None and control:
        raise InputError("control is the share of rounds that play the default: pass default=...")
    if default is not None:
        default, control = _checked_default(knobs, default), _USUAL_CONTROL if control is None else control
    if not isinstance(rules := [rules] if isinstance(rules, str) else rules or (), list | tuple):
        raise InputError(f"rules={rules!r:.60}: should be a list of texts, such as ['workers * batch <= 4096'].")
    guards = Guards(default, control or 0.0, _checked_limits(limits), tuple(rules))
    return options._replace(knobs=_starting_at(knobs, default), guards=guards)


def _checked_default(knobs: Description, default: Any) -> Any:
    space = space_of(knobs)
    try:
        numbers = space.numbers(default)
    except InputError as error:
        raise InputError(f"default: {error}") from None
    for knob, number in zip(space.knobs, numbers, strict=True):
        if number == number != knob.snapped(number):
            raise InputError(f"default: the value {number:g}{knob.of_name} is none of its steps or choices.")
    return space.action(numbers)


def _checked_limits(limits: Any) -> dict[str, float] | None:
    if limits is None:
        return None
    if not isinstance(limits, Mapping) or len(limits) > _MOST_LIMITS:
        raise InputError(f"limits={limits!r:.60}: should be a dict of up to {_MOST_LIMITS}, such as {{'seconds': 2}}.")
    for name, most in limits.items():
        if not (isinstance(name, str) and name and is_number(plain(most)) and abs(most) <= LARGEST_LOSS):
            raise InputError(
                f"limits has {name!r}: {most!r:.60}. It should have a name, and the most that its mean may be."
            )
    return {name: float(most) for name, most in limits.items()} or None


def _starting_at(knobs: Description, default: Any) -> Description:
    """The default is each knob's `initial`."""
    if default is None:
        return knobs
    space = space_of(knobs)
    numbers = dict(zip((knob.name for knob in space.knobs), space.numbers(default), strict=True))
    applying = {name for name, number in numbers.items() if number == number}
    return tuple(
        (name, keys | {"initial": default[name] if name else default} if name in applying else keys)
        for name, keys in knobs
    )
