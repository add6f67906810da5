name: vw_cbzo
centre_loss: true   # subtract the running mean loss
learning_rate: 0.001
radius: 0.1         # in half action ranges
