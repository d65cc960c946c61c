"""Stage 2: the scores, from ALS or as they were given."""
