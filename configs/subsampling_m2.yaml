# Subsampling, the paper's model M2 (its Table 3): y[t] = mu + rho (y[t-1] - mu) + e[t],
# with Student-t errors of scale 1. For a series of your own, add `--data FILE`.
name: subsampling_m2
seed: 1

model:
  kind: subsampling
  likelihood: ar1_t
  form: mean            # mu and rho; `intercept` gives beta0 and beta1
  df: 5
  # column: y           # needed if the file has several columns of numbers
  control_variates: data  # the paper's; `parameter`, the default, is far less noisy
  clusters: 400         # the paper gives none; BPM's TNV at this N has a flat minimum around here
  estimator: corrected  # the paper's, slightly biased; `block_poisson` is exact

# For a regression, replace the model with this, and remove `parameters`, `priors` and `methods`:
# model:
#   kind: subsampling
#   likelihood: glm
#   formula: y ~ x1 + x2
#   family: bernoulli   # or poisson

data:
  simulate:             # simulated data; or `path: FILE`
    T: 100000
    parameters: {mu: 0.3, rho: 0.99}

priors:
  mu: uniform(-5, 5)
  rho: uniform(0, 1)

# N is the size of the whole subsample. Without `methods`, one block sampler is tuned automatically.
methods:
  - {name: CPM, sampler: cpm, N: 2600, correlation: 0.9999}
  - {name: BPM, sampler: bpm, N: 2600, G: 100}
baseline: BPM

mcmc:
  iterations: 55000
  burn_in: 5000
  proposal: random_walk
  target_acceptance: 0.15
