"""Boosted trees for what an additive model misses, such as interactions. LightGBM grows them, and arrays keep them."""

from typing import Any

import numpy as np

from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats
from pbco_dist.regression.kernels import Forest

NO_FOREST = Forest(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), *np.zeros((2, 0), np.int64))

_MOST_TREES, _PATIENCE = 40, 3
_MOST_ROWS = 40_000  # light rows are thinned, and heavier ones too until about so many are left
REPEATABLE = {"use_missing": False, "num_threads": 1, "deterministic": True, "force_row_wise": True, "verbosity": -1}
_SETTINGS: dict[str, Any] = {
    "objective": "l2",
    "learning_rate": 0.25,
    "num_leaves": 20,
    "min_data_in_leaf": 20,
    "lambda_l2": 30.0,
    "max_bin": 63,
    "bin_construct_sample_cnt": 4000,
    "boost_from_average": False,
    **REPEATABLE,
}


def lightgbm() -> Any:
    try:
        import lightgbm
    except OSError as error:
        raise InputError(f"LightGBM cannot be loaded ({error}). Install libgomp, or set trees to false.") from None
    return lightgbm


def held_out(numbers: Floats) -> np.ndarray:
    """A sixth of the rounds with these numbers, with no period that a workload could share."""
    return numbers * np.sqrt(2) % 1 < 1 / 6


def grow(inputs: Floats, targets: Floats, weights: Floats, is_held_out: np.ndarray, is_proven: bool = False) -> Forest:
    """No trees, unless they lower the squared error on the held-out rows: by a standard error, if none are proven."""
    library, least = lightgbm(), weights.sum() * max(0.5 / len(weights), 1 / _MOST_ROWS)
    weights = np.maximum(weights, least) * (np.random.default_rng(0).random(len(weights)) * least < weights)
    is_used = weights > 0
    train, test = np.flatnonzero(is_used & ~is_held_out), np.flatnonzero(is_used & is_held_out)
    if min(len(train), len(test)) < 2 * _SETTINGS["min_data_in_leaf"]:
        return NO_FOREST
    weights = weights / weights[is_used].mean()
    unit = float(np.sqrt(np.mean(weights[train] * targets[train] ** 2))) or 1.0
    data = library.Dataset(inputs[train], targets[train] / unit, weight=weights[train], params=_SETTINGS)
    booster = library.Booster(_SETTINGS, data)
    held_out = data.create_valid(inputs[test], targets[test] / unit, weight=weights[test], params=_SETTINGS)
    booster.add_valid(held_out, "held out")
    errors = [float(np.average((targets[test] / unit) ** 2, weights=weights[test]))]
    while len(errors) <= min(_MOST_TREES, int(np.argmin(errors)) + _PATIENCE) and not booster.update():
        errors.append(booster.eval_valid()[0][2])
    if not (count := int(np.argmin(errors))):
        return NO_FOREST
    guesses = unit * booster.predict(inputs[test], num_iteration=count, num_threads=1)
    gains = weights[test] * guesses * (2 * targets[test] - guesses)
    if not is_proven and gains.sum() <= np.linalg.norm(gains):
        return NO_FOREST
    return as_arrays(booster, unit, count)


def as_arrays(booster: Any, unit: float, count: int | None = None) -> Forest:
    """The first `count` trees. Each node comes before its children."""
    roots: list[int] = []
    nodes: list[list[Any]] = []

    def add(node: dict[str, Any]) -> int:
        place = len(nodes)
        nodes.append([-1, unit * node.get("leaf_value", 0.0), -1, -1])
        if "split_feature" in node:
            nodes[place] = [node["split_feature"], node["threshold"], add(node["left_child"]), add(node["right_child"])]
        return place

    for tree in booster.dump_model(num_iteration=count)["tree_info"]:
        roots.append(add(tree["tree_structure"]))
    features, numbers, left, right = zip(*nodes, strict=True)
    return Forest(np.array(roots), np.array(features), np.array(numbers, float), np.array(left), np.array(right))
