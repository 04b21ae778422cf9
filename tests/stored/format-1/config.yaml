name: toy
seed: 1
model:
  kind: toy
  variance: 4.0
priors:
  theta: normal(0, 1)
methods:
- name: BPM
  sampler: bpm
  numbers: mc
  N: 1
  G: 4
baseline: BPM
mcmc:
  iterations: 200
  burn_in: 100
  chains: 2
  thin: 1
  proposal: mixed
  target_ess: 1000
  max_iterations: 200000
