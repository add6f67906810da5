# @package _global_
# Five systems with several knobs: auto as it comes, beside tuned peers. cma needs the `bench` extra.
hydra:
  sweeper:
    params:
      learner: auto,auto_each,boosted,cma,tpe
      adversary: knobs
      adversary.system: cache,retries,training,video,campaign
      tune: 8
      tune_instances: 1
      d: 4
      horizon: 10000
      instances: 3
