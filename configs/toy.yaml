# The paper's toy example. The posterior of theta is N(0, 1), and the log of the
# likelihood estimate is normal with a variance far too large for plain
# pseudo-marginal MCMC. Refreshing one block of 100 accepts 28% of proposals.
seed: 1
model:
  kind: toy
  variance: 234        # of the whole log estimate, so 2.34 for each block
methods:
  - {name: BPM, sampler: bpm, numbers: mc, N: 1, G: 100}
  # - {name: IPM, sampler: ipm, numbers: mc, N: 1}    # add it to see a stuck chain
mcmc:
  iterations: 500000
  burn_in: 10000
  chains: 4
  proposal: prior      # here the prior is the posterior: the theory's perfect proposal
