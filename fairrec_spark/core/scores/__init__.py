"""Where scores come from, and the one canonical score of a pair."""
