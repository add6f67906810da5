name: timeouts
noise: 0.0   # standard deviation of Gaussian noise on the feedback
penalty: 500.0   # for a timeout that is too short; the longest timeout costs 100
