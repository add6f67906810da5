"""The typical loss and outcomes in each context. Taking them off removes the luck of the contexts from a comparison."""

from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.threads import one_quiet_thread
from pbco_dist.learners.auto.joint.cells import Warp
from pbco_dist.regression import plain
from pbco_dist.regression.design import Design, places_of, table_sums
from pbco_dist.regression.kernels import Knots


class Typical(NamedTuple):
    """A regression for each, on logarithms where values are large, as a context tends to multiply them."""

    knots: Knots
    tables: Floats
    intercepts: Floats
    knees: Floats

    @classmethod
    def of(cls, contexts: Floats, is_label: Ints, told: Floats) -> "Typical":
        design = Design(np.ascontiguousarray(contexts), is_label)
        knees = np.array([Warp.of(values).knee if values.any() else 1.0 for values in told.T])
        with one_quiet_thread():
            fits = [plain.additive_fit(design, values) for values in np.arcsinh(told / knees).T.copy()]
        return cls(
            design.knots, np.array([own.table for own in fits]), np.array([own.intercept for own in fits]), knees
        )

    def at(self, contexts: Floats) -> Floats:
        """By context, and then as they were told."""
        places = places_of(self.knots, np.ascontiguousarray(contexts))
        sums = np.array([table_sums(table, places) for table in self.tables]).T
        return self.knees * np.sinh((self.intercepts + sums).clip(-300, 300))
