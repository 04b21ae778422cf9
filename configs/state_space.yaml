# The paper's state space example: Poisson counts over a latent AR(1) state, on SIMULATED data.
# To run it on your own counts:  bpm run state_space.yaml --data counts.csv --set "model.formula=cases ~ 1"
name: state_space
seed: 1

model:
  kind: state_space
  formula: y ~ 1          # covariates and offset(...) go here
  family: poisson         # or any other family, or volatility
  estimator: importance   # or particle_filter, with the next line removed
  importance: laplace     # the paper's sampler; the default, `fitted`, is far less noisy

data:
  simulate:
    T: 1000
    parameters: {Intercept: 1, phi: 0.5, sigma: 1.224744871391589}   # sigma^2 = 2 (1 - phi^2) = 1.5

priors:                   # the paper gives none; the defaults would follow the data
  coefficients: normal(0, 10)
  phi: uniform(-1, 1)
  sigma: half_normal(2.5)

# Remove `importance`, `methods`, `baseline` and `mcmc` to have everything tuned for you.
# IPM is left out, as in the paper: it would need many thousands of paths.
methods:
  - {name: CPM, sampler: cpm, numbers: mc, N: 56, correlation: 0.99}
  - {name: BPM-MC, sampler: bpm, numbers: mc, N: 56, G: 100}
  - {name: BPM-RQMC, sampler: bpm, numbers: rqmc, N: 16, G: 100}
baseline: BPM-RQMC

mcmc:
  iterations: 25000
  burn_in: 5000
  chains: 4
  proposal: random_walk
