"""An importance density for independent groups, each with a vector of normal effects and any log density of them.

It is fitted from values of that log density alone, so a model supplies no derivatives.
"""
