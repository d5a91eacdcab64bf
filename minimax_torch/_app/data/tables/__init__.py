"""Tables: from a file, through a schema, to a model's inputs.

`files` and `delimited` have Arrow and calamine read the cells. `layout` finds the header and the
rows that hold no example. `numbers` and `categories` parse a column, `inference` decides each
column's kind from the training file, and `schema` applies that to every file.
"""
