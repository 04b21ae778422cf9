"""The fitted density where the effects of different groups are independent, so that each group is a *panel*."""
