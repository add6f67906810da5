name: drifting
noise: 0.0   # standard deviation of Gaussian noise on the feedback
phases: 2
