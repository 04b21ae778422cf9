"""Users' files to clean columns, and formulas to design matrices."""
