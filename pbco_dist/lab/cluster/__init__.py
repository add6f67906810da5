"""Actors, shards and the driver: the only code that imports Ray."""
