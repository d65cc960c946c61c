"""`fairrec init`: from a look at a shop's files to a settings file. Start at `draft`."""
