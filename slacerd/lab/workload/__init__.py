"""`pubsub` in an experiment: made-up users who publish, and the measures of what arrives."""
