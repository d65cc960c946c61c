"""Setting rows aside by reason, counting them, and doubting the rest."""
