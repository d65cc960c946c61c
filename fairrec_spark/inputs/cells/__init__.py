"""What the text of a cell means: numbers, times and zones."""
