"""What is done with the nights that an output holds."""
