"""The ways to bring a model of your own. Each file has the class that users fill in, and the `Model` made from it.

`data` is a named tuple of the data's columns (or what `prepare` made of them, or None).
"""
