name: ill_conditioned
noise: 0.0   # standard deviation of Gaussian noise on the feedback
condition: 10000.0   # of the contexts' covariance
