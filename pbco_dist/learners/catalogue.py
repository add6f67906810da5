"""The package's own algorithms and their peers, by name."""

from pbco_dist.learners.algorithm import Algorithm
from pbco_dist.learners.auto import Auto
from pbco_dist.learners.auto_each import AutoEach
from pbco_dist.learners.boosted import Boosted
from pbco_dist.learners.flaxman import Flaxman
from pbco_dist.learners.gp import Gp
from pbco_dist.learners.kexp import Kexp
from pbco_dist.learners.newton import Newton
from pbco_dist.learners.ogd import Ogd
from pbco_dist.learners.optpbco import OptPbco
from pbco_dist.learners.searches import Cma, Tpe
from pbco_dist.learners.vowpal import Cats, Cbzo
from pbco_dist.learners.zero import Zero

ALGORITHMS: dict[str, type[Algorithm]] = {spec.name: spec for spec in (Zero, Ogd, Flaxman, Kexp, OptPbco, Newton, Auto)}
PEERS: dict[str, type[Algorithm]] = {spec.name: spec for spec in (Cbzo, Cats, Boosted, Gp, Cma, Tpe, AutoEach)}
