"""What the finished lists deliver, and their repair. Start with `certify`."""
