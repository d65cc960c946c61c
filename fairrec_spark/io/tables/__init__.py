"""All that knows Delta. `output` describes the tables, `by_spark` and `local` reach them, and `opening` chooses."""
