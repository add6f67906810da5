"""Boosted trees for what an additive model misses, such as interactions. LightGBM grows them, and arrays keep them."""

from typing import Any

import numpy as np

from pbco_dist.base.errors import InputError
from pbco_dist.base.jit import Floats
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
    return as_arrays(booster.model_to_string(num_iteration=count), unit)


def as_arrays(text: str, unit: float) -> Forest:
    """From LightGBM's text format, in which child −k is the k-th leaf."""
    trees, start = [], 0
    for block in text.partition("end of trees")[0].split("\nTree=")[1:]:
        fields = {key: values.split() for key, _, values in (line.partition("=") for line in block.splitlines())}
        splits, leaves = np.array(fields["split_feature"], np.int64), unit * np.array(fields["leaf_value"], float)
        none, numbers = np.full(len(leaves), -1), np.append(np.array(fields["threshold"], float), leaves)
        children = (np.array(fields[f"{side}_child"], np.int64) for side in ("left", "right"))
        left, right = (np.append(start + np.where(own < 0, len(splits) + ~own, own), none) for own in children)
        trees.append((np.array([start]), np.append(splits, none), numbers, left, right))
        start += len(numbers)
    return Forest(*map(np.concatenate, zip(*trees, strict=True)))
