name: lower_bound
noise: 0.25   # standard deviation of Gaussian noise on the feedback
