"""Users' files and tables as DataFrames with columns named by role. Start with `inputs`."""
