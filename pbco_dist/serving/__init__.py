"""The one Learner object: checks of input, saving, logs and explanations."""
