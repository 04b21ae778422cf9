"""The fitted density where the effects of different groups are independent, so that each group is a *panel*.

`vector` integrates the same shape from values of any log density. This one knows that the effects move a linear
predictor, and uses the rows' derivatives. On 300 groups of 6 rows under eight families, that makes its fit 1.6 to 7
times as quick, and a Gaussian response exact. With one effect its log estimate has from a twentieth of the variance to
as much. With two it has up to 15 times as much, since each axis is warped alone.
"""
