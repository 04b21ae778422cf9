"""A fitted density for coefficients and the effects of several grouping factors, all at once.

Each row's log density is replaced by a Gaussian *site* in its predictor (`sites`), which makes the latent variables
jointly Gaussian. They fall into three tiers (`tiers`), which are eliminated in turn (`gaussian`) and drawn in the
opposite order (`drawing`). The sites are fitted once, and then follow theta (`following`).
"""
