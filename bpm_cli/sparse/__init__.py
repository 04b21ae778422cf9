"""The Cholesky factor of a sparse matrix whose values change and whose pattern does not.

`pattern` works out once where the factor has entries, and `cholesky` then needs only loops over them.
"""
