name: box
radius: null   # to a corner; by default 1, and 2 for a table
