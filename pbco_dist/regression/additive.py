"""A weighted ridge regression on lines and curves of single columns, whose penalties are estimated from the data.

Lines share a penalty, but for those that stand out. A column gets a curve only on evidence that it needs one.
"""

from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.regression import kernels
from pbco_dist.regression.design import Design, table_sums

EVIDENCE = 3.0  # standard errors, by which an effect counts as real
_MOST_FUNCTIONS = 200  # of curves. A fit's cost grows with the square of this.
_CHUNK_ROWS = 1024
_PENALTY_UPDATES = 2


class Additive(NamedTuple):
    table: Floats
    intercept: float
    extra: float  # the coefficient of the extra column
    freedom: float  # the effective number of parameters
    fitted: Floats


class _Functions(NamedTuple):
    rows: Floats
    columns: Ints
    groups: Ints  # with d columns: 0 for a shared line, 1 + its column for a curve, and 1 + d + it for a line


def zero(design: Design) -> Additive:
    return Additive(np.zeros(design.knots.values.shape), 0.0, 0.0, 0.0, np.zeros(len(design.places)))


def fit(
    design: Design,
    targets: Floats,
    weights: Floats,
    current: Floats,
    *,
    curves: bool,
    evidence: float = 0.0,
    extra: Floats | None = None,
) -> Additive:
    """`current` is an earlier fit, whose residuals show the noise. Lines need `evidence` standard errors."""
    table, total = np.zeros(design.knots.values.shape), weights.sum()
    if not total > 0:
        return Additive(table, float(current.mean()), 0.0, 1.0, np.full(len(targets), current.mean()))
    weights = weights / total
    mean, mass = float(weights @ targets), design.share_out(weights)
    found = Additive(table, mean, 0.0, 1.0, np.full(len(targets), mean))
    around_mean = _noise(weights, targets - mean)
    noise = min(_noise(weights, targets - current), around_mean)
    if not noise > 0:
        return found
    scores, sizes = scores_of(design.lines, design.share_out(weights * (targets - mean)), mass)
    variances = np.zeros(1 + 2 * len(table))
    of_curves, of_lines = variances[1 : 1 + len(table)], variances[1 + len(table) :]
    of_lines[:] = _group_variances(scores[:, :1], sizes[:, :1], around_mean, (EVIDENCE**2 - 1) / np.sqrt(2))
    scores[of_lines > 0, 0] = sizes[of_lines > 0, 0] = 0
    variances[0] = _group_variances(scores.reshape(1, -1), sizes.reshape(1, -1), noise, evidence)[0]
    if not evidence or of_lines.any():  # a weak guess, which the fit then corrects
        variances[0] = max(variances[0], noise / max(sizes.max(initial=0), 1e-9))
    if variances[0] or extra is not None:
        found = _solve(design, targets, weights, noise, variances, extra)
    if not curves:
        return found
    bent = _without_lines(design, mass)
    for _ in range(2):  # a strong curve hides weak ones until it is fitted
        residuals = targets - found.fitted
        own_noise = _noise(weights, residuals) / max(1 - found.freedom / len(targets), 0.1)
        scores, sizes = scores_of(bent, design.share_out(weights * residuals), mass)
        new = _group_variances(scores, sizes, own_noise, EVIDENCE) * (of_curves == 0)
        order, costs = np.argsort(-new), np.count_nonzero(sizes, axis=1)
        spent = costs[of_curves > 0].sum() + np.cumsum(costs[order]) - costs[order]
        new[order[spent > _MOST_FUNCTIONS]] = 0
        if not new.any():
            break
        of_curves += new
        found = _solve(design, targets, weights, min(noise, own_noise), variances, extra)
    return found


def _gram(design: Design, rows: Floats, columns: Ints, roots: Floats, dense: Floats) -> Floats:
    """Weighted products of the functions and of the `dense` columns after them."""
    size = len(columns) + dense.shape[1]
    found, chunk = np.zeros((size, size)), np.empty((_CHUNK_ROWS, size))
    for first in range(0, len(roots), _CHUNK_ROWS):
        own, part = slice(first, first + _CHUNK_ROWS), chunk[: len(roots) - first]
        kernels.expand(rows, columns, design.places[own], roots[own], part)
        np.multiply(dense[own], roots[own, None], out=part[:, len(columns) :])
        found += part.T @ part
    return found


def _functions(design: Design, variances: Floats) -> _Functions:
    """Those whose group has a variance."""
    d = len(design.lines)
    line_columns, lines = np.nonzero(design.lines.any(axis=2) & (variances[0] > 0))
    curve_columns, curves = np.nonzero(design.curves.any(axis=2) & (variances[1 : 1 + d, None] > 0))
    line_groups = (1 + d + line_columns) * ((variances[1 + d + line_columns] > 0) & (lines == 0))
    return _Functions(
        np.concatenate([design.lines[line_columns, lines], design.curves[curve_columns, curves]]),
        np.concatenate([line_columns, curve_columns]),
        np.concatenate([line_groups, 1 + curve_columns]),
    )


def _noise(weights: Floats, residuals: Floats) -> float:
    """The variance of a weighted mean, whatever the weights' unit and the residuals' distribution."""
    weighted = weights * residuals
    return float(weighted @ weighted)


def scores_of(basis: Floats, residuals: Floats, mass: Floats) -> tuple[Floats, Floats]:
    return (basis @ residuals[:, :, None])[:, :, 0], (basis**2 @ mass[:, :, None])[:, :, 0]


def _without_lines(design: Design, mass: Floats) -> Floats:
    curves = design.curves
    for line in (np.ones_like(mass), design.lines[:, 0], design.lines[:, 1]):
        if line.min(initial=0) < 0:
            line = line - (line * mass).sum(axis=1, keepdims=True)
        size = np.maximum((line**2 * mass).sum(axis=1), 1e-12)[:, None, None]
        curves = curves - (curves @ (line * mass)[:, :, None]) / size * line[:, None]
    return curves * design.curves.any(axis=2, keepdims=True)


def _group_variances(scores: Floats, sizes: Floats, noise: float, evidence: float) -> Floats:
    """By the method of moments, for each row of functions. 0 where noise could explain the scores."""
    excess, spread = (scores**2 - noise * sizes).sum(axis=1), (sizes**2).sum(axis=1)
    is_clear = (excess > evidence * noise * np.sqrt(2 * spread)) & (spread > 1e-20)
    return np.where(is_clear, excess / np.maximum(spread, 1e-20), 0.0)


def _solve(
    design: Design, targets: Floats, weights: Floats, noise: float, variances: Floats, extra: Floats | None
) -> Additive:
    """Updates `variances` in place, by MacKay's rule."""
    rows, columns, groups = _functions(design, variances)
    mean, count = float(weights @ targets), len(columns)
    dense = [np.ones(len(targets)), *([] if extra is None else [extra]), targets - mean]
    products = _gram(design, rows, columns, np.sqrt(weights), np.column_stack(dense))
    matrix, aims = products[:-1, :-1], products[:-1, -1]
    ridge = 1e-10 * matrix.diagonal() + 1e-300  # columns may be copies of each other
    for update in range(_PENALTY_UPDATES + 1):
        penalties = ridge + np.append(noise / variances[groups], np.zeros(len(aims) - count))
        inverse = np.linalg.inv(matrix + np.diag(penalties))
        found, freedoms = inverse @ aims, (1 - penalties * inverse.diagonal()).clip(0, 1)
        if update < _PENALTY_UPDATES:
            squares, used = (np.bincount(groups, own[:count], len(variances)) for own in (found**2, freedoms))
            np.copyto(variances, np.maximum(squares / np.maximum(used, 1e-9), 0.01 * variances), where=variances > 0)
    table = np.zeros(design.knots.values.shape)
    np.add.at(table, columns, found[:count, None] * rows)
    intercept, slope = mean + found[count], 0.0 if extra is None else found[-1]
    fitted = table_sums(table, design.places) + (intercept if extra is None else intercept + slope * extra)
    return Additive(table, float(intercept), float(slope), float(freedoms.sum()), fitted)
