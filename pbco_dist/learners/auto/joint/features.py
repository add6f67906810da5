"""What the joint model knows of a context: functions of single columns, and which of the frequent contexts it is."""

from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.learners.auto.joint.grid import distinct
from pbco_dist.regression import kernels
from pbco_dist.regression.design import Design, places_of
from pbco_dist.regression.kernels import Knots

_MOST_FUNCTIONS, _MOST_FREQUENT, _WAVES = 64, 32, 3
_RARE = 1 / 200  # of the rounds


class Features(NamedTuple):
    knots: Knots
    functions: Floats  # by knot, with mean 0
    columns: Ints  # of each function
    frequent: Floats  # whole contexts

    @classmethod
    def of(cls, contexts: Floats, is_label: Ints, losses: Floats) -> "Features":
        """If there are too many functions, those that go most with the losses."""
        design = Design(contexts, is_label)
        is_kept = (np.arange(design.curves.shape[1]) < _WAVES) | (design.knots.is_label == 1)[:, None]
        functions = np.concatenate([design.lines, design.curves * is_kept[:, :, None]], axis=1)
        shares = design.share_out(np.full(len(losses), 1 / len(losses)))[:, :, None]
        functions -= functions @ shares
        varies = (functions**2 @ shares)[:, :, 0] > 1e-12
        pulls = np.abs(functions @ design.share_out(losses - losses.mean())[:, :, None])[:, :, 0]
        chosen = np.argsort(-np.where(varies, pulls, -1).ravel(), kind="stable")[: min(varies.sum(), _MOST_FUNCTIONS)]
        columns, kinds = np.divmod(chosen, functions.shape[1])
        examples, codes = distinct(contexts)
        counts = np.bincount(codes)
        frequent = np.argsort(-counts, kind="stable")[:_MOST_FREQUENT]
        frequent = frequent[counts[frequent] >= max(2, _RARE * len(codes))]
        return cls(design.knots, functions[columns, kinds], columns, contexts[examples[frequent]])

    @property
    def groups(self) -> Ints:
        """Of the features after the constant: their column, or one past the last for the frequent contexts."""
        return np.append(self.columns, np.full(len(self.frequent), len(self.knots.counts)))

    def is_whole(self, width: int) -> bool:
        """Compiled code checks no index, so features from a file are checked first."""
        values, counts, is_label = self.knots
        return bool(
            all(part.dtype == np.float64 and part.ndim == 2 for part in (values, self.functions, self.frequent))
            and all(part.dtype == np.int64 and part.ndim == 1 for part in (counts, is_label, self.columns))
            and len(values) == len(counts) == len(is_label) == self.frequent.shape[1] <= width
            and self.functions.shape == (len(self.columns), values.shape[1])
            and ((counts >= 0) & (counts + 2 <= values.shape[1])).all()
            and ((self.columns >= 0) & (self.columns < len(counts))).all()
        )

    def at(self, contexts: Floats) -> Floats:
        """By context: a constant, the functions, and an indicator of each frequent context."""
        first = 1 + len(self.columns)
        found = np.ones((len(contexts), first + len(self.frequent)))
        functions = np.empty((len(contexts), first - 1))
        kernels.expand(self.functions, self.columns, places_of(self.knots, contexts), np.ones(len(found)), functions)
        found[:, 1:first] = functions
        bits = np.ascontiguousarray(contexts[:, : self.frequent.shape[1]]).view(np.int64)  # so that NaN equals NaN
        found[:, first:] = (bits[:, None] == self.frequent.view(np.int64)).all(axis=2)
        return found
