"""auto's model as plain data, and back. Compiled code checks no index, so a model from a file is checked here."""

from dataclasses import astuple
from typing import Any

import numpy as np

from pbco_dist.learners.auto.belief import BINS, Baseline, Belief, even_doubts, group_shape
from pbco_dist.learners.auto.kernels import Doubts, Policy
from pbco_dist.learners.auto.method import Parts
from pbco_dist.learners.auto.process import Process
from pbco_dist.regression.kernels import Forest, Knots
from pbco_dist.regression.shape import NODES, Shape


class FormerTuple:
    """Stands in for a named tuple in a pickle of revision 2."""

    def __new__(cls, *fields: Any) -> Any:
        return fields


class FormerParts:
    def __new__(cls, *switches: bool) -> Any:
        return Parts(*switches[:5])


def as_data(model: Belief | Process) -> dict[str, Any]:
    return {"belief": model} if isinstance(model, Belief) else {"process": astuple(model)}


def from_data(state: dict[str, Any]) -> Belief | Process:
    """From nested lists, as an archive gives them back."""
    if "process" in state:
        return Process(*state["process"])
    policy, baseline, shape, doubts, *numbers = state.get("belief") or _from_revision_2(state["model"])
    (knots, ideal, log_scale, forest, *constants), (unit, means, variances, seen, clarity) = policy, shape
    return Belief(
        Policy(Knots(*knots), ideal, log_scale, Forest(*forest), *map(float, constants)),
        Baseline(*baseline),
        Shape(unit, means, variances, tuple(seen), clarity),
        Doubts(*doubts),
        *numbers,
    )


def _from_revision_2(model: list[Any]) -> list[Any]:
    """The policy is kept as it is. It has no doubts until its next refit."""
    (knots, ideal, log_scale, _, forest, constants), baseline, shape = model[0][:6], model[2], model[3]
    policy = knots, ideal, log_scale, forest, *constants
    return [policy, baseline, shape, even_doubts(Knots(*knots)), 0.0, *model[4:10]]


def require_whole(model: Belief | Process, width: int) -> None:
    """`width` is that of the contexts."""
    if not (_is_whole(model, width) if isinstance(model, Belief) else _is_whole_process(model, width)):
        raise ValueError("its sizes disagree")


def _is_whole(model: Belief, width: int) -> bool:
    knots, forest = model.policy.knots, model.policy.forest
    tables, size = (knots.values, model.policy.ideal, model.policy.log_scale, model.baseline.table), group_shape(knots)
    nodes, splits = len(forest.feature), np.flatnonzero(forest.feature >= 0)
    wholes = knots.counts, knots.is_label, forest.roots, forest.feature, forest.left, forest.right
    return bool(
        all(own.dtype == np.float64 and own.flags.c_contiguous for own in (*tables, forest.number, *model.doubts))
        and all(own.dtype == np.int64 and own.ndim == 1 for own in wholes)
        and {own.shape for own in tables} == {(len(knots.counts), size[1])}
        and len(knots.counts) == len(knots.is_label) <= width
        and ((knots.counts >= 0) & (knots.counts + 2 <= size[1])).all()
        and [own.shape for own in model.doubts] == [size, (*size, BINS), (BINS, BINS)]
        and model.shape.means.shape == model.shape.variances.shape == NODES.shape
        and {own.shape for own in forest[1:]} == {(nodes,)}
        and ((forest.roots >= 0) & (forest.roots < nodes)).all()
        and (forest.feature <= len(knots.counts)).all()
        and all(((own[splits] > splits) & (own[splits] < nodes)).all() for own in (forest.left, forest.right))
    )


def _is_whole_process(model: Process, width: int) -> bool:
    count, features = model.features(model.contexts).shape
    sizes = model.actions.shape, model.losses.shape, model.scores.shape
    return len(model.is_label) <= width and sizes == ((count,), (count,), (3 * features + 4,))
