name: pricing
noise: 0.0   # standard deviation of Gaussian noise on the feedback
interested: 1.0   # the share of visitors who would buy at some price
