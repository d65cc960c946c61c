"""Measures of finished lists."""
