# @package _global_
# Non-linear models on both action sets, with the excess risk of the averaged parameters.
hydra:
  sweeper:
    params:
      learner: zero,ogd,flaxman,kexp,optpbco
      learner.points: 512
      model: link,network
      action_set: ball,box
      loss: huber
      d: 3
      holdout: 10000
      horizon: 10000
      instances: 10
