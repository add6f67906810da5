"""Regression on contexts and on the distance from an action, for auto and for the statistics of logs."""
