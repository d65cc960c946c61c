"""Stage 1: from opened inputs to rows that can be trusted, with one spelling for each id."""
