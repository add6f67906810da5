"""A policy beside the default, and beside its limits, on a log."""

import math
from dataclasses import replace

import numpy as np

from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats
from pbco_dist.core.threads import one_quiet_thread
from pbco_dist.offpolicy.estimate import Estimate
from pbco_dist.offpolicy.evaluation import evaluate
from pbco_dist.offpolicy.review import Review
from pbco_dist.regression import plain
from pbco_dist.regression.design import Design


def with_default(estimate: Estimate, found: Review, default: Floats, is_default: bool) -> Estimate:
    """Both are estimated as gains on the log, in the same contexts, so the contexts' luck cancels."""
    try:
        gain, margin = _of_own_rounds(found) if found.defaults else _of_similar_rounds(found, default)
    except InputError as error:
        cause = f"The policy is compared with what was played, and not with the default. For the default: {error}"
        return replace(estimate, warnings=(*estimate.warnings, cause))
    if is_default:
        return replace(estimate, default_mean=estimate.mean, gain_low=0.0, gain_high=0.0)
    below, above = (math.hypot(end - estimate.gain, margin) for end in (estimate.gain_low, estimate.gain_high))
    mean, gain = estimate.logged_mean - gain, estimate.gain - gain
    return replace(estimate, default_mean=mean, gain_low=gain - below, gain_high=gain + above)


def _of_similar_rounds(found: Review, default: Floats) -> tuple[float, float]:
    estimate = evaluate(found, np.repeat(default[:, None], len(found.rows), axis=1))
    return estimate.gain, estimate.gain_high - estimate.gain


@one_quiet_thread()
def _of_own_rounds(found: Review) -> tuple[float, float]:
    """The default's gain on the log's other rounds, and its margin."""
    assert found.defaults
    logs, count = (found.log, found.defaults), len(found.rows)
    contexts, losses = np.vstack([own.contexts for own in logs]), np.concatenate([own.losses for own in logs])
    design, gain = Design(contexts, found.knobs[0].is_label), 0.0
    for _ in range(2):
        rest = losses - plain.additive_fit(design, losses + gain * (np.arange(len(losses)) >= count)).fitted
        gain = float(rest[:count].mean() - rest[count:].mean())
    variance = max(rest[:count].var(), rest[count:].var(ddof=1))  # few rounds may lack the rare large losses
    return gain, 2 * math.sqrt(variance / len(rest[count:]) + rest[:count].var() / count)


def with_limits(estimate: Estimate, found: Review, played: Floats, limits: dict[str, float]) -> Estimate:
    assert found.log.told is not None
    ran = found.take(~np.isnan(found.log.told[:, 0]))
    assert ran.log.told is not None
    outcomes, warnings = {}, list(estimate.warnings)
    for (name, limit), values in zip(limits.items(), ran.log.told[:, 1:].T, strict=True):
        own = evaluate(ran.with_losses(values), played[:, ~np.isnan(found.log.told[:, 0])])
        outcomes[name] = own.mean, own.low, own.high
        if own.low > limit:
            warnings.append(f"The policy breaks the limit {name} ≤ {limit:.5g}.")
    return replace(estimate, outcomes=outcomes, warnings=tuple(warnings))
