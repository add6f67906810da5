"""The learner protocol and the action space, and what all parts rest on: errors, settings, archives, compilation."""
