# @package _global_
# How far the paper's learners get with other constants, beside newton with none.
hydra:
  sweeper:
    params:
      learner: zero,ogd,flaxman,kexp,newton
      learner.eta_scale: 1,3,10,30,100,300
      learner.delta_scale: 0.3,1,3,10
      loss: squared,absolute
      d: 10,40
      horizon: 10000
      instances: 20
