# The paper's Table 1: each panel's N is tuned at every proposed theta, to the
# variance that is optimal for each sampler. The tuning counts as CPU time.
# IPM needs some hundred times the samples of BPM, and minutes for each chain.
seed: 1
model:
  kind: panel
  formula: Y ~ Age + Skin + Gender + Exposure + (1 | ID)
  family: poisson
  importance: prior
data:
  # Simulated, in the shape of the skin cancer trial. Give real data with --data.
  path: ../data/skin_simulated.csv
priors:
  coefficients: normal(0, 10)
  sd: half_normal(2.5)
methods:
  # target_variance is for one block; these are the paper's values.
  - {name: IPM, sampler: ipm, numbers: mc, N: adaptive, target_variance: 1}
  - {name: BPM, sampler: bpm, numbers: mc, N: adaptive, target_variance: 2.34, G: 99}
baseline: BPM
mcmc:
  iterations: 50000
  burn_in: 10000
  chains: 4
  proposal: random_walk
