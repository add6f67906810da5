# @package _global_
# Games of 300 rounds: auto and newton as they come, beside a tuned Gaussian process.
hydra:
  sweeper:
    params:
      learner: auto,newton,gp
      adversary: noisy,pricing,bidding,timeouts
      tune: 6
      tune_instances: 2
      d: 2
      horizon: 300
      instances: 8
