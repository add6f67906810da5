# @package _global_
# Regret against the horizon. On aligned contexts the losses do not shrink with d.
hydra:
  sweeper:
    params:
      learner: zero,ogd,flaxman,kexp,newton
      adversary: realizable,aligned
      loss: squared,absolute
      d: 10,20,40
      horizon: 1e3,1e4,1e5,1e6
      instances: 10
