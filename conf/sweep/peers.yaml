# @package _global_
# newton beside a grid of Vowpal Wabbit's learners and of ogd. Add adversary=table for your own data.
hydra:
  sweeper:
    params:
      learner: zero,newton,ogd,vw_cbzo,vw_cats
      learner.eta_scale: 1,3,10,30,100,300,1000
      learner.delta_scale: 0.03,0.1,0.3,1,3
      learner.learning_rate: 1e-5,3e-5,1e-4,3e-4,1e-3,3e-3,1e-2,3e-2,0.1
      learner.radius: 0.02,0.05,0.1,0.2,0.4
      learner.actions: 8,32
      learner.bandwidth: 0.03,0.125,0.25
      learner.epsilon: 0.05,0.2
      learner.tree_rate: 0,0.5
      learner.centre_loss: true,false
      loss: absolute
      horizon: 10000
      instances: 3
