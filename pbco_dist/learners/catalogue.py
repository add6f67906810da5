"""The package's own algorithms, by name."""

from pbco_dist.core.spec import Catalogue

ALGORITHMS = Catalogue(
    zero="learners.zero:Zero",
    ogd="learners.ogd:Ogd",
    flaxman="learners.flaxman:Flaxman",
    kexp="learners.kexp:Kexp",
    optpbco="learners.optpbco:OptPbco",
    newton="learners.newton:Newton",
    auto="learners.auto:Auto",
)
