"""How a learner is doing: its gain over the default, its limits, its failures and its resets."""

import math
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pbco_dist.learners.auto.guarded.player import GuardedPlayer
from pbco_dist.learners.auto.guarded.record import DEFAULT, LOG, SOURCE

if TYPE_CHECKING:
    from pbco_dist.core.drawing import Sheet

_SHOWN_RESETS, _POINTS, _FEWEST = 3, 40, 20
_NOTABLE_LOSS = 0.05  # share of the decisions that never got a loss
_NOTABLE_SWING = 0.1  # of a limit, to each side


@dataclass(frozen=True)
class Limit:
    """One limit's part of a `Status`. Its figures are of the latest half of the rounds.

    Args:
        limit: The most that the outcome's mean may be.
        mean: The outcome's mean.
        margin: Half the width of that mean's 95% interval.
        state: `unknown` at first. `kept` if the mean is within the limit, `borderline` if chance could explain that it
            is above, `broken` if not, and `cannot be met` if that is so although the learner all but ignores the loss.
        least: The least mean that it reaches, if the limit cannot be met.
        price: The loss that the learner would accept for one unit less of the outcome.
        default_mean: The default's mean, if that is clearly above the limit. Keeping the limit may then cost loss.
        swing: The least and the largest mean of a stretch of the learner's own rounds, if it has gone from clearly
            below the limit to clearly above. What `predict` gives at one time may then break the limit.
    """

    limit: float
    mean: float
    margin: float
    state: str
    least: float | None
    price: float
    default_mean: float | None
    swing: tuple[float, float] | None


@dataclass(frozen=True)
class Status:
    """What `Learner.status` answers. Print it, read its fields, or draw its `figure`.

    Args:
        rounds: How many rounds it has learnt from, with those of logs.
        gain: The default's mean loss less that of what was played, over all rounds so far. Exploration is included. It
            is NaN without a default.
        gain_low: The lower end of its 95% interval, which holds at all times together, so you may look at any time.
        gain_high: The upper end.
        default_loss: The default's mean loss in those rounds.
        default_share: The share of the rounds that now play the default.
        has_fallen_back: Whether the learner is clearly worse than the default. `predict` then gives the default.
        limits: A `Limit` for each, by name.
        failures: How many decisions were reported with `fail`.
        recent_failure_share: Their share of the latest half of the rounds.
        lost: How many decisions were discarded, or expired.
        resets: The latest times that rounds were dropped, each as the decision's number and the cause.
    """

    rounds: int
    gain: float
    gain_low: float
    gain_high: float
    default_loss: float
    default_share: float
    has_fallen_back: bool
    limits: dict[str, Limit]
    failures: int
    recent_failure_share: float
    lost: int
    resets: tuple[tuple[int, str], ...]
    _curves: dict[str | None, Any] = field(default_factory=dict, repr=False, compare=False)  # None has the gain's

    @property
    def verdict(self) -> str:
        """Whether it is better than the default, in words."""
        if not self.default_share:
            return "No round plays a default to compare with: that needs `default`, and a `control` above 0."
        if self.gain_low <= 0 <= self.gain_high:
            return "It is too early to say whether it is better than the default."
        return f"It is {'better' if self.gain > 0 else 'worse'} than the default."

    @property
    def _has_a_scale(self) -> bool:
        """A share of the default's loss means nothing if that may be 0."""
        return abs(self.default_loss) > self.gain_high - self.gain

    def __str__(self) -> str:
        lines = [f"{self.rounds:,} round{'s' * (self.rounds != 1)}. {self.verdict}"]
        if math.isfinite(self.gain_low):
            share = f" ({self.gain / abs(self.default_loss):.1%})" if self._has_a_scale else ""
            interval = f"with a 95% interval from {self.gain_low:.4g} to {self.gain_high:.4g}"
            lines.append(f"Gain over the default's mean loss: {self.gain:.4g}{share}, {interval}.")
        if self.default_share:
            cause = "It has fallen back, as its own rounds cost more. " * self.has_fallen_back
            lines.append(f"{cause}The default now plays {self.default_share:.0%} of the rounds.")
        for name, own in self.limits.items():
            found = f"The least that it reaches is about {own.least:.4g}." if own.least is not None else ""
            found = found or f"The recent mean is {own.mean:.4g} ± {own.margin:.2g}." * (own.state != "unknown")
            if own.default_mean is not None:
                found += f" The default breaks this limit, at {own.default_mean:.4g}, which the gain does not count."
            if own.swing:
                found += " It swings between {:.4g} and {:.4g}, so predict may break it.".format(*own.swing)
            lines.append(f"Limit {name} ≤ {own.limit:.4g}: {own.state}. {found}".strip())
        if self.failures:
            lines.append(f"Failures: {self.failures:,}, and {self.recent_failure_share:.1%} of the recent rounds.")
        if self.default_share and self.lost > _NOTABLE_LOSS * self.rounds:
            advice = (
                "The gain assumes that they were lost by chance. If the action was the cause, report them with fail."
            )
            lines.append(f"Warning: {self.lost:,} decisions got no loss. {advice}")
        return "\n".join([*lines, *(f"At decision {at:,}, {cause}." for at, cause in self.resets[-_SHOWN_RESETS:])])

    def figure(self, path: str | os.PathLike[str] | None = None) -> "Sheet":
        """The gain and each limited outcome over time, as a matplotlib figure.

        Args:
            path: Where to save it, if anywhere.
        """
        from pbco_dist.core.drawing import Sheet, text
        from pbco_dist.core.palette import COLOURS, GREY

        sheet = Sheet(figsize=(6.4, 0.4 + 2.2 * len(self._curves)), layout="constrained")
        panels = sheet.subplots(len(self._curves), squeeze=False)[:, 0]
        for axes, (name, (rounds, values, margins)) in zip(panels, self._curves.items(), strict=True):
            axes.plot(rounds, values, color=COLOURS[0])
            axes.fill_between(rounds, values - margins, values + margins, color=COLOURS[0], alpha=0.2, linewidth=0)
            if name is not None:
                axes.axhline(self.limits[name].limit, color=COLOURS[1], linestyle="--", label="limit")
                axes.legend(frameon=False)
            elif self.default_share:
                axes.axhline(0, color=GREY, linewidth=1)
                if len(rounds) and (reach := 3 * (abs(values[-1]) + margins[-1])):  # the first intervals are very wide
                    axes.set_ylim(max(axes.get_ylim()[0], -reach), min(axes.get_ylim()[1], reach))
            first = "Gain over the default so far" if self.default_share else "Mean loss"
            title = first if name is None else f"Mean {text(name)}"
            axes.set(title=f"{title}, with its 95% interval", xlabel="round")
        if path is not None:
            sheet.savefig(path, dpi=130)
        return sheet


def status_of(player: GuardedPlayer) -> Status:
    gain, control, record = player.gain, player.control, player.record
    rows = record.rows[record.rows[:, SOURCE] != LOG]
    told, recent = rows[:, record.told], rows[len(rows) // 2 :]
    curves: dict[str | None, Any] = {
        name: _curve(values, player.rounds) for name, values in zip([None, *player.limits], told.T, strict=True)
    }
    if control:
        curves[None] = np.array(gain.trail).reshape(-1, 3).T
    has_failed = np.isnan(recent[:, record.told.start])
    return Status(
        player.rounds,
        gain.mean,
        gain.mean - gain.margin if gain.rounds else -math.inf,
        gain.mean + gain.margin if gain.rounds else math.inf,
        gain.mean + gain.losses / max(gain.rounds, 1),
        control.share if control else 0.0,
        bool(control and control.has_fallen_back),
        {name: _limit(player, place, recent[~has_failed]) for place, name in enumerate(player.limits)},
        player.failed,
        float(has_failed.mean()) if len(recent) else 0.0,
        player.lost,
        tuple(player.resets),
        curves,
    )


def _mean(values: np.ndarray) -> tuple[float, float]:
    """With its margin."""
    if len(values := values[values == values]) < 2:
        return math.nan, math.inf
    return float(values.mean()), 1.96 * float(values.std(ddof=1)) / math.sqrt(len(values))


def _curve(values: np.ndarray, rounds: int) -> Any:
    parts = np.array_split(values, max(min(len(values) // _FEWEST, _POINTS), 1))
    return rounds - len(values) + np.cumsum([*map(len, parts)]), *np.array([*map(_mean, parts)]).T


def _limit(player: GuardedPlayer, place: int, rows: np.ndarray) -> Limit:
    values, limit = rows[:, player.record.told.start + 1 + place], float(player.prices.limits[place])
    chosen = values[rows[:, SOURCE] != DEFAULT]
    (mean, margin), (least, error) = _mean(values), _mean(chosen[-len(values) // 2 :])
    is_unmet = player.prices.are_dominant[place] and least - error > limit
    state = "kept" if mean <= limit else "borderline" if mean - margin <= limit else "broken"
    state = "unknown" if len(values) < _FEWEST else "cannot be met" if is_unmet else state
    usual, doubt = _mean(own := values[rows[:, SOURCE] == DEFAULT])
    default_mean = usual if len(own) >= _FEWEST and usual - doubt > limit else None
    price, reached = float(player.prices.prices[place]), least if state == "cannot be met" else None
    return Limit(limit, mean, margin, state, reached, price, default_mean, _swing(chosen, limit))


def _swing(values: np.ndarray, limit: float) -> tuple[float, float] | None:
    """A fall alone is no swing: that is how a limit comes to be kept."""
    _, means, margins = _curve(values, len(values))
    is_clear = np.abs(means - limit) > _NOTABLE_SWING * abs(limit) + 2 * margins  # as there are many stretches
    has_risen = (np.diff(np.sign(means - limit)[is_clear]) > 0).any()
    return (float(means.min()), float(means.max())) if has_risen else None
