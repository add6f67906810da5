"""The package's own adversaries, by name."""

from pbco_dist.lab.adversaries.adaptive import Adaptive
from pbco_dist.lab.adversaries.adversary import Adversary
from pbco_dist.lab.adversaries.contexts import Aligned, IllConditioned, Sparse
from pbco_dist.lab.adversaries.knobbed import Knobbed
from pbco_dist.lab.adversaries.lower_bound import LowerBound
from pbco_dist.lab.adversaries.measured import Measured
from pbco_dist.lab.adversaries.moving import Drifting, Switching
from pbco_dist.lab.adversaries.realizable import Noisy, Realizable
from pbco_dist.lab.adversaries.systems import Bidding, Pricing, Timeouts
from pbco_dist.lab.adversaries.table import Table

ADVERSARIES: dict[str, type[Adversary]] = {
    spec.name: spec
    for spec in (
        Realizable,
        Noisy,
        Aligned,
        IllConditioned,
        Sparse,
        Drifting,
        Switching,
        Adaptive,
        LowerBound,
        Table,
        Pricing,
        Bidding,
        Timeouts,
        Knobbed,
        Measured,
    )
}
