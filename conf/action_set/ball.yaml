name: ball
radius: null   # by default 1, and 2 for a table
