"""auto's model from plain data. Compiled code checks no index, so a model from a file is checked here."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.core.knobs import Knob
from pbco_dist.learners.auto.belief import BINS, Baseline, Belief, even_uncertainty, group_shape
from pbco_dist.learners.auto.categorical import CategoricalModel
from pbco_dist.learners.auto.chain import Chain
from pbco_dist.learners.auto.compiled import Effects, Policy, Uncertainty
from pbco_dist.learners.auto.joint.grid import Grid
from pbco_dist.learners.auto.joint.model import Joint
from pbco_dist.learners.auto.process import Process
from pbco_dist.regression.kernels import Forest, Knots
from pbco_dist.regression.shape import NODES, Shape


def from_data(state: dict[str, Any], knobs: Sequence[Knob]) -> Any:
    """From nested lists, as an archive gives them back."""
    if "joint" in state:
        return Joint.of(Grid(knobs), state["joint"])
    if "process" in state:
        return Process(*state["process"])
    return Chain(
        tuple(_categorical(*own["menu"]) if "menu" in own else _belief(*own["belief"]) for own in state["chain"])
    )


def _categorical(effects: list[Any], *rest: Any) -> CategoricalModel:
    knots, tables, intercepts, forest = effects
    return CategoricalModel(Effects(Knots(*knots), tables, intercepts, Forest(*forest)), *rest)


def _belief(policy: list[Any], baseline: list[Any], shape: list[Any], uncertainty: Any, *numbers: Any) -> Belief:
    (knots, ideal, log_scale, forest, *constants), (unit, means, variances, seen, clarity) = policy, shape
    return Belief(
        Policy(Knots(*knots), ideal, log_scale, Forest(*forest), *map(float, constants)),
        Baseline(*baseline),
        Shape(unit, means, variances, tuple(seen), clarity),
        Uncertainty(*uncertainty) if uncertainty else even_uncertainty(Knots(*knots)),
        *numbers,
    )


def require_whole(model: Any, width: int, sizes: list[int]) -> None:
    """`width` is that of the contexts, and `sizes` has each knob's number of labels."""
    if isinstance(model, Joint):
        is_whole = (
            model.features.is_whole(width)
            and model.draws.shape[:2] == model.effects.at(model.grid, model.candidates).T.shape
        )
    elif isinstance(model, Process):
        is_whole = list(model.sizes) == sizes and _is_whole_process(model, width)
    else:
        conditionals = enumerate(zip(model.conditionals, sizes, strict=True))
        is_whole = all(
            _is_whole_conditional(conditional, width + place, size) for place, (conditional, size) in conditionals
        )
    if not is_whole:
        raise ValueError("its sizes disagree")


def _is_whole_conditional(conditional: Belief | CategoricalModel, width: int, size: int) -> bool:
    if isinstance(conditional, CategoricalModel):
        knots, tables, intercepts, forest = conditional.effects
        is_listed = intercepts.shape == (size,) == tables.shape[:1] and _are_floats(tables, intercepts)
        return is_listed and _is_whole_regression(knots, [conditional.baseline, *tables], forest, width)
    policy, groups = conditional.policy, group_shape(conditional.policy.knots)
    return (
        not size
        and _is_whole_regression(
            policy.knots, [policy.ideal, policy.log_scale, conditional.baseline.table], policy.forest, width
        )
        and _are_floats(*conditional.uncertainty)
        and [own.shape for own in conditional.uncertainty] == [groups, (*groups, BINS), (BINS, BINS)]
        and conditional.shape.means.shape == conditional.shape.variances.shape == NODES.shape
    )


def _are_floats(*arrays: Floats) -> bool:
    return all(own.dtype == np.float64 and own.flags.c_contiguous for own in arrays)


def _is_whole_regression(knots: Knots, tables: list[Floats], forest: Forest, width: int) -> bool:
    size, nodes, splits = group_shape(knots), len(forest.feature), np.flatnonzero(forest.feature >= 0)
    wholes = knots.counts, knots.is_label, forest.roots, forest.feature, forest.left, forest.right
    return bool(
        _are_floats(knots.values, *tables, forest.number)
        and all(own.dtype == np.int64 and own.ndim == 1 for own in wholes)
        and {own.shape for own in (knots.values, *tables)} == {(len(knots.counts), size[1])}
        and len(knots.counts) == len(knots.is_label) <= width
        and ((knots.counts >= 0) & (knots.counts + 2 <= size[1])).all()
        and {own.shape for own in forest[1:]} == {(nodes,)}
        and ((forest.roots >= 0) & (forest.roots < nodes)).all()
        and (forest.feature <= len(knots.counts)).all()
        and all(((own[splits] > splits) & (own[splits] < nodes)).all() for own in (forest.left, forest.right))
    )


def _is_whole_process(model: Process, width: int) -> bool:
    (count, features), columns = model.features(model.contexts).shape, model.columns(model.actions).shape[1]
    sizes = len(model.actions), model.losses.shape, model.scores.shape
    return len(model.is_label) <= width and sizes == (count, (count,), ((2 + columns) * features + columns + 3,))
