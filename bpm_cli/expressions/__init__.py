"""Arithmetic that users write in formulas and configs. It has R's syntax and meaning, and is never run as code.

`parser` turns a text into a tree, and `functions` lists what the tree may call. There are two back ends: `evaluator`
computes a tree with NumPy, and `graph` with `program` turns it into instructions for compiled kernels. What a name
stands for is the caller's to say in both.
"""
