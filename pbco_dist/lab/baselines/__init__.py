"""Peers from other libraries or from practice, to compare with."""

from pbco_dist.core.spec import Catalogue
from pbco_dist.learners.catalogue import ALGORITHMS

LEARNERS = Catalogue(
    **ALGORITHMS.homes,
    vw_cbzo="lab.baselines.vowpal:Cbzo",
    vw_cats="lab.baselines.vowpal:Cats",
    boosted="lab.baselines.boosted:Boosted",
    forest="lab.baselines.forest:Forest",
    gp="lab.baselines.gp:Gp",
    cma="lab.baselines.searches:Cma",
    tpe="lab.baselines.searches:Tpe",
    auto_each="lab.baselines.auto_each:AutoEach",
)
