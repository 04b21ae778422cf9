"""Normal residuals that are correlated within each series of rows: `ar()` and `unstr()`."""
