"""A formula and a `Table` to a `Design`, and the one safe evaluator of expressions."""
