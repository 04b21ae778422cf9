# An outbreak whose rate of transmission drifts, seen through its weekly reported cases, on SIMULATED data.
# To run it on your own counts, in columns named day and cases:  bpm run drifting_rate.yaml --data cases.csv
name: drifting_rate
seed: 1

model:
  kind: dynamics
  time: day                 # a column of numbers, or of dates, which count in days
  start: 0                  # when the initial values hold; a date if the times are dates
  step: 7                   # how often `next` is applied, so the rate changes once a week
  deterministic: true       # the flows form an ODE; leave this out, and shorten the step, for whole heads
  constants: {N: 1000000, gamma: 0.2, rho: 0.3}   # the population, the rate of recovery, and the share reported
  derived:                  # reported at every row in states.csv
    Rt: exp(log_beta) / gamma * S / N
  initial: {S: N - I, I: I0}
  states:                   # real numbers, each with a `next` value, or a `drift` and a `noise`
    log_beta: {initial: "normal(-1.2, 0.2)", next: "normal(log_beta, tau)"}
  flows:                    # a rate is for each head in `from`
    infection: {from: S, to: I, rate: exp(log_beta) * I / N}
    recovery: {from: I, rate: gamma}
  observe:                  # a column, and its distribution; a flow's name is its count since the row before
    cases: negative_binomial(rho * infection, k)

data:
  simulate:
    T: 14
    every: 7
    parameters: {I0: 200, tau: 0.12, k: 40}

priors:                     # every parameter needs one
  I0: log_normal(5, 1.5)
  tau: half_normal(0.3)     # the sd of a week's change in the log rate
  k: log_normal(3, 1)
