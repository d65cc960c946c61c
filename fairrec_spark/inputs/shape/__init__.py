"""From rows as an export writes them to one row for each fact."""
