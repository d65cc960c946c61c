"""Users' conditions and expressions.

A column of text may hold numbers, dates or truths. `columns` finds its type by its cells, `uses` finds the places in
the SQL that ask for another, and `typed` puts the typed columns in place. Spark does the rest, and `scope` calls it.
"""
