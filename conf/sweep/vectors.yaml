# @package _global_
# Several actions a round: how regret grows with their number m, and with d.
hydra:
  sweeper:
    params:
      learner: zero,ogd,flaxman
      adversary: aligned
      tune: 0,16
      tune_instances: 2
      m: 1,2,4,8,16
      d: 10,40,160
      horizon: 100000
      instances: 5
