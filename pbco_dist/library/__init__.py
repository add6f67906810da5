"""The Learner object: checks, saving and the conformance check."""
