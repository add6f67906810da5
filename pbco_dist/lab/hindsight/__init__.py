"""The best that could have been done, against which regret is measured."""
