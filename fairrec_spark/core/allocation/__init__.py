"""Floors, the round-robin and the baselines. Start with `paper`, which is the whole algorithm written plainly."""
