name: vw_cats
centre_loss: true   # subtract the running mean loss
actions: 16
bandwidth: 0.125    # in half action ranges
epsilon: 0.1
tree_rate: 0.0      # the classifiers' learning rate; 0 selects --coin
