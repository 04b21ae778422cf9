"""Users' files to a `Table` of clean columns."""
