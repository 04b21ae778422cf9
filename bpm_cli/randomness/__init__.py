"""The random numbers u: their shape, and how a block of them is drawn."""
