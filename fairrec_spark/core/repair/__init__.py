"""What changes finished lists: floors, attention, short lists and envy."""
