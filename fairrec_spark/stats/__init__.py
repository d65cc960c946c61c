"""What counts of purchases show, and how surely. This imports no Spark."""
