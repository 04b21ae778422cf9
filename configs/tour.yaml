# What `make run` runs: the four samplers of the paper's Table 2 beside the tuned
# default, on one small simulated panel. All five sample the same posterior.
# configs/panel.yaml is the paper's experiment at its full size.
seed: 1
model:
  kind: panel
  formula: Y ~ Skin + Gender + (1 | ID)
  family: poisson
data:
  simulate:
    panels: 600
    rows: 2
    parameters: {Intercept: -1, sd_ID__Intercept: 0.5}
methods:
  # As in the paper, these draw each patient's effect from its prior, and move by a random walk.
  - {name: IPM,      sampler: ipm, numbers: mc,   N: 8, importance: prior, proposal: random_walk}
  - {name: CPM,      sampler: cpm, numbers: mc,   N: 8, importance: prior, proposal: random_walk, correlation: 0.98}
  - {name: BPM-MC,   sampler: bpm, numbers: mc,   N: 8, importance: prior, proposal: random_walk, G: 50}
  - {name: BPM-RQMC, sampler: bpm, numbers: rqmc, N: 8, importance: prior, proposal: random_walk, G: 50}
  # What `bpm fit` does: it fits the importance density and the proposal, and chooses N and G.
  - {name: Default}
baseline: Default      # the denominator of the ratio columns
mcmc:
  iterations: 35000    # for each chain, burn-in included
  burn_in: 3000
  chains: 4
