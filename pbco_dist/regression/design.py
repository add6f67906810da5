"""The functions of single columns from which an additive model is made. They follow from the contexts alone."""

import copy

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.regression import kernels
from pbco_dist.regression.kernels import Knots

# The outer knots let a curve follow a heavy tail. The fences are added to these.
_QUANTILES = np.array([0.01, 0.05, 0.14, 0.26, 0.38, 0.5, 0.62, 0.74, 0.86, 0.95, 0.99])
_USUAL = (1, -2)  # the quantiles between which values are usual. A fence lies that far again beyond each.
SAMPLE = 2048  # rows that are enough for a rough figure
_SMOOTHNESS = 1.25  # a curve's m-th wave is expected to be m^−this of the first
_RAREST = 0.1  # a feature's deviation counts as at least this share of its span, so that a rare flag gets no wild prior


def sampled(count: int, most: int = SAMPLE) -> slice:
    """Evenly spaced rows."""
    return slice(None, None, -(-count // most))


def choose_knots(contexts: Floats, is_label: Ints) -> Knots:
    sample = np.sort(contexts[sampled(len(contexts))], axis=0)  # missing values sort last
    present = np.count_nonzero(sample == sample, axis=0)
    ranks = np.round(_QUANTILES[:, None] * np.maximum(present - 1, 0)).astype(int)
    # With few rows the outer quantiles are the extremes, and one of those may be an outlier.
    inner = (present >= 8).astype(int)
    quantiles = np.take_along_axis(sample, ranks.clip(inner, np.maximum(present - 1 - inner, 0)), axis=0).T
    rows = [
        _label_codes(column) if label else _with_fences(own, column)
        for column, own, label in zip(contexts.T, quantiles, is_label, strict=True)
    ]
    counts = np.array([len(row) for row in rows], np.int64)
    values = np.zeros((len(rows), counts.max(initial=0) + 2))
    for padded, row in zip(values, rows, strict=True):
        padded[: len(row)] = row
    return Knots(values, counts, np.array(is_label, np.int64))


def _label_codes(column: Floats) -> list[float]:
    return list(range(int(np.fmax.reduce(column, initial=-1)) + 1))


def _with_fences(quantiles: Floats, column: Floats) -> list[float]:
    if not quantiles[0] < quantiles[-1]:
        low, high = np.fmin.reduce(column), np.fmax.reduce(column)
        return sorted({low, high}) if low == low else []
    low, high = quantiles[_USUAL[0]], quantiles[_USUAL[1]]
    knots = set(quantiles.tolist())
    return sorted(knots | {2 * low - high, 2 * high - low} if len(knots) > 2 else knots)


def places_of(knots: Knots, contexts: Floats) -> Floats:
    places = np.empty((len(contexts), len(knots.counts)))
    kernels.locate(knots, contexts, places)
    return places


def table_sums(table: Floats, places: Floats) -> Floats:
    out = np.empty(len(places))
    kernels.sum_table(table, places, out)
    return out


class Design:
    """`lines` and `curves` are by column, then by function, then by knot."""

    def __init__(self, contexts: Floats, is_label: Ints) -> None:
        self.knots = knots = choose_knots(contexts, is_label)
        self.places = places_of(knots, contexts)
        share = self.share_out(np.full(len(contexts), 1 / len(contexts)))
        slots, counts = np.arange(share.shape[1]), knots.counts[:, None]
        is_number = (slots < counts) & (knots.is_label == 0)[:, None]
        self.lines = np.stack([_line(knots.values, share * is_number) * is_number, 0.5 * (slots == counts)], axis=1)
        self.lines[:, 1] *= ((share * (slots == counts)).sum(axis=1) > 0)[:, None]
        self.lines -= self.lines @ share[:, :, None]
        self.lines[np.abs(self.lines) < 1e-9] = 0.0
        self.curves = self._waves(share > 0, is_number)

    def take(self, rows: np.ndarray) -> "Design":
        """The same functions, for some of the contexts."""
        found = copy.copy(self)
        found.places = self.places[rows]
        return found

    def without(self, count: int) -> "Design":
        """With no function of the first so many columns."""
        found, is_kept = copy.copy(self), (np.arange(len(self.lines)) >= count)[:, None, None]
        found.lines, found.curves = self.lines * is_kept, self.curves * is_kept
        return found

    def share_out(self, amounts: Floats, rows: slice = slice(None)) -> Floats:
        table = np.zeros(self.knots.values.shape)
        kernels.share_out(self.places[rows], amounts, table)
        return table

    def _waves(self, is_used: np.ndarray, is_number: np.ndarray) -> Floats:
        """For a number, cosines in the rank of its knots. For a label, an indicator of each value."""
        counts, is_label = self.knots.counts[:, None, None], self.knots.is_label[:, None, None] == 1
        slots = np.arange(is_used.shape[1])
        order, rank = slots[:, None] + 1, (np.cumsum(is_used & is_number, axis=1) - 1).clip(0)[:, None]
        top = rank.max(axis=2, keepdims=True, initial=0)
        waves = np.cos(np.pi * order * rank / np.maximum(top, 1)) / order**_SMOOTHNESS
        waves *= (order <= top) & (top > 1) & is_number[:, None]
        return np.where(is_label, np.eye(len(slots)) * (is_used[:, None] & (slots < counts)), waves)


def _line(values: Floats, share: Floats) -> Floats:
    """Each column within its fences, with mean 0 and deviation 1."""
    share = share / np.maximum(share.sum(axis=1, keepdims=True), 1e-300)
    below = np.cumsum(share, axis=1)
    low, high = (
        np.take_along_axis(values, np.argmax(below > _QUANTILES[end], axis=1)[:, None], axis=1) for end in _USUAL
    )
    fenced = np.where(low < high, values.clip(2 * low - high, 2 * high - low), values)
    centred = fenced - (share * fenced).sum(axis=1, keepdims=True)
    largest = np.abs(centred * (share > 0)).max(axis=1, keepdims=True, initial=0)
    varies = np.count_nonzero(share, axis=1)[:, None] > 1
    centred = centred / np.where(largest > 0, largest, 1.0) * varies  # first, so that no square overflows
    return centred / np.maximum(np.sqrt((share * centred**2).sum(axis=1, keepdims=True)), 2 * _RAREST)
