# Subsampling, the paper's model M1 (its Table 3): y[t] = beta0 + beta1 y[t-1] + e[t],
# with Student-t errors of scale 1. For a series of your own, add `--data FILE`.
name: subsampling_m1
seed: 1

model:
  kind: subsampling
  likelihood: ar1_t
  form: intercept       # beta0 and beta1; `mean` gives mu and rho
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
    parameters: {beta0: 0.3, beta1: 0.6}

priors:
  beta0: uniform(-5, 5)
  beta1: uniform(0, 1)

# N is the size of the whole subsample. Without `methods`, one block sampler is tuned automatically.
methods:
  - {name: CPM, sampler: cpm, N: 1300, correlation: 0.9999}
  - {name: BPM, sampler: bpm, N: 1300, G: 100}
baseline: BPM

mcmc:
  iterations: 55000
  burn_in: 5000
  proposal: random_walk
  target_acceptance: 0.15
