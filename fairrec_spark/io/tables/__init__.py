"""All that knows Delta. `output` has the tables of an output, which `by_spark` and `local` reach in two ways."""
