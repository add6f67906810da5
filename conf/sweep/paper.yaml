# @package _global_
# The paper's six panels.
hydra:
  sweeper:
    params:
      learner: zero,ogd,flaxman,kexp,optpbco,newton
      loss: squared,absolute
      d: 10,20,40
      horizon: 100000
      instances: 50
