"""The mixed logit: people choose one alternative in each situation, by tastes that may differ between them."""
