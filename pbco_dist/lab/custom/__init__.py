"""Users' own classes: how they are checked, named, pickled and played."""
