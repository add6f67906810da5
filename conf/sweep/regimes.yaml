# @package _global_
# d on both sides of optpbco's threshold, which at this horizon is 24.5 (squared) and 13.7 (absolute).
hydra:
  sweeper:
    params:
      learner: zero,ogd,kexp,optpbco,newton
      loss: squared,absolute
      d: 3,6,12,16,24,32,64
      horizon: 100000
      instances: 20
