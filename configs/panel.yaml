# The paper's Table 2: four pseudo-marginal samplers on a Poisson panel with a
# random intercept, all with 50 importance samples for each panel.
#
# To fit a model of your own, change the formula and the data, and delete
# `importance`, `methods`, `baseline` and `mcmc`: the defaults are far faster.
seed: 1
model:
  kind: panel
  formula: Y ~ Age + Skin + Gender + Exposure + (1 | ID)
  family: poisson      # or negative_binomial, bernoulli, binomial, gaussian
  importance: prior    # the paper's importance density; the default is `fitted`
data:
  # Simulated, in the shape of the skin cancer trial. Give real data with --data.
  path: ../data/trial_simulated.csv
priors:
  coefficients: normal(0, 10)
  sd: half_normal(2.5)
methods:
  - {name: IPM-MC,   sampler: ipm, numbers: mc,   N: 50}    # too noisy: expect a warning
  - {name: CPM-MC,   sampler: cpm, numbers: mc,   N: 50, correlation: 0.99}
  - {name: BPM-MC,   sampler: bpm, numbers: mc,   N: 50, G: 99}
  - {name: BPM-RQMC, sampler: bpm, numbers: rqmc, N: 50, G: 99}
baseline: BPM-RQMC     # the denominator of the ratio columns
mcmc:
  # The paper's 50,000 give BPM-MC only about 300 effective draws of the sd, which is too few to be called converged.
  iterations: 150000   # for each chain, burn-in included
  burn_in: 10000
  chains: 4
  proposal: random_walk
