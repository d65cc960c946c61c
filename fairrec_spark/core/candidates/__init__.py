"""Short lists of each customer's best products, from which the round-robin is still exact."""
