"""What needs all the inputs at once: one spelling and type for each id, and products in place of variants."""
