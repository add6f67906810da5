"""From any value in a context to a feature, by a schema that is saved with the learner."""
