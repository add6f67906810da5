name: noisy
noise: 0.1   # standard deviation of Gaussian noise on the feedback
