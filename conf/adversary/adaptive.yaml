name: adaptive
noise: 0.0   # standard deviation of Gaussian noise on the feedback
strength: 0.5   # how much of the target opposes the learner
rate: 0.1       # how fast it learns the learner's policy
