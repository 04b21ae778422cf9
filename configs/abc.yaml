# ABC for an alpha-stable sample, as in the paper's appendix. Its table has epsilon at 10, 2 and 1.
# For values of your own, add `--data FILE` and remove `epsilon`, `scaling` and `reference_scale`:
# the paper's unscaled kernel learns next to nothing about alpha and beta.
name: abc
seed: 1

model:
  kind: abc
  simulator: alpha_stable
  # column: y           # needed if the file has several columns of numbers
  epsilon: 2            # the variance of the Gaussian kernel
  scaling: none         # the default, `pilot`, divides each summary by its spread
  reference_scale: 10   # the third summary is the interquartile range over this

data:
  simulate:             # simulated data; or `path: FILE`
    n: 200
    parameters: {alpha: 1.7, beta: 0.9, gamma: 10, delta: 10}

priors:
  alpha: uniform(1.1, 2)
  beta: uniform(-1, 1)
  gamma: uniform(0, 300)
  delta: uniform(-300, 300)

# N is the number of pseudo-data sets. Without `methods`, one block sampler is tuned automatically.
methods:
  - {name: IPM, sampler: ipm, N: 1}
  - {name: BPM, sampler: bpm, N: 1, G: 100}
baseline: BPM

mcmc:
  iterations: 50000
  burn_in: 10000
  chains: 10            # the paper's replicated runs
  proposal: random_walk
