# @package _global_
# The paper's net up to 1.3 billion points, for hundreds of cores. See dry_run=true first.
hydra:
  sweeper:
    params:
      learner: zero,ogd,flaxman,kexp,optpbco,newton
      learner.net: grid
      loss: squared,absolute
      d: 5,6,7,8,9
      horizon: 10000
      instances: 50
