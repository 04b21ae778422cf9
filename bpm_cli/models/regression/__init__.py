"""Generalised linear mixed models with one grouping factor, whose likelihood is a product over panels."""
