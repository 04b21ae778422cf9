# An outbreak in a town, seen through its weekly reported cases, on SIMULATED data.
# To run it on your own counts, in columns named day and cases:  bpm run compartments.yaml --data cases.csv
name: compartments
seed: 1

model:
  kind: compartments
  time: day                 # a column of numbers, or of dates, which count in days
  start: 0                  # when `initial` holds; a date if the times are dates
  step: 1/2                 # the longest Euler step, in the unit of `time`
  constants: {N: 20000}
  derived:                  # reported with the results, and usable below
    R0: beta / gamma
    Rt: R0 * S / N
  initial: {S: N - I, I: 10, R: 0}
  flows:                    # a rate is for each head in `from`; leave out `from` for births, `to` for deaths
    infection: {from: S, to: I, rate: beta * I / N}
    recovery: {from: I, to: R, rate: gamma}
  observe:                  # a column, and its distribution; a flow's name is its count since the row before
    cases: negative_binomial(rho * infection, k)

data:
  simulate:
    T: 12
    every: 7
    parameters: {beta: 0.36, gamma: 0.2, rho: 0.3, k: 20}

priors:                     # every parameter needs one
  beta: log_normal(-1, 0.7)
  gamma: log_normal(-1.6, 0.2)
  rho: beta(2, 2)
  k: log_normal(2.5, 1)
