name: forest
members: 20   # of the forest
greed: 0.17   # after n losses, this times √n members vote: at least 2, and at most 40% of them
