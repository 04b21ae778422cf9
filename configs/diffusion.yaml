# The paper's diffusion example (Table 4): a CIR process for a monthly interest rate, here on SIMULATED data.
# To run it on a file of monthly rates in percent:  bpm run diffusion.yaml --data rates.csv
name: diffusion
seed: 1

model:
  kind: diffusion
  process: cir        # dX = beta (alpha - X) dt + sigma sqrt(X) dW; or ou, ckls
  # column: rate      # needed only if the file has several columns of numbers
  # time: date        # dates or numbers, if the rows are not equally far apart
  scale: 0.01         # percent to fractions
  delta: 1/12         # the usual step between rows, so time is in years
  M: 300              # Euler steps in each interval

data:
  simulate:
    T: 746            # values, so 745 intervals
    start: 0.008
    parameters: {alpha: 0.05, beta: 0.05, sigma: 0.063}

# The defaults for cir are the paper's. Those of ou and ckls scale with the data.
# priors:
#   alpha: uniform(0, 1)
#   beta: flat
#   sigma: log_uniform

# Remove `methods`, `baseline` and `mcmc` to have everything tuned for you.
methods:
  - {name: IPM, sampler: ipm, numbers: mc, N: 1}
  - {name: BPM, sampler: bpm, numbers: mc, N: 1, G: 186}
baseline: BPM

mcmc:
  iterations: 50000
  burn_in: 10000
  chains: 4
  proposal: random_walk
