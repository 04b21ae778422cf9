# A drug taken by mouth once a day, and its concentration in 24 subjects, on SIMULATED data.
# To run it on your own NONMEM records:  bpm run drug.yaml --data trial.csv
name: drug
seed: 1

model:
  kind: dynamics
  time: TIME
  group: ID
  varying: [log_cl, log_v]  # each subject has its own, normal about the parameter, with the sd `sd_ID__log_cl`
  derived:                  # usable below, and reported with the results
    CL: exp(log_cl) * (WT / 70)^0.75
    V: exp(log_v) * WT / 70
    half_life: log(2) * exp(log_v - log_cl)
  states:                   # amounts, which start at 0, and their derivatives
    gut: {drift: -ka * gut}
    central: {drift: ka * gut - CL / V * central}
  doses: {amount: AMT, into: gut}       # EVID, MDV, CMT, RATE, II and ADDL are read if the file has them
  observe:
    DV: log_normal(log(central / V), sigma)

data:
  simulate:
    groups: 24
    times: [0, 0.5, 1, 2, 4, 8, 24, 50, 72, 96]
    columns:                # one value, or one for each time, or one for each subject
      AMT: [100, 0, 0, 0, 0, 0, 0, 0, 0, 0]
      II: [24, 0, 0, 0, 0, 0, 0, 0, 0, 0]
      ADDL: [2, 0, 0, 0, 0, 0, 0, 0, 0, 0]
      WT: [52, 81, 66, 74, 93, 58, 70, 85, 61, 77, 102, 64, 55, 88, 72, 69, 96, 60, 79, 67, 83, 57, 75, 90]
    parameters: {log_cl: 0.9, log_v: 3.5, ka: 1.2, sigma: 0.15, sd_ID__log_cl: 0.3, sd_ID__log_v: 0.2}

priors:                     # every parameter needs one
  log_cl: normal(1, 1)
  log_v: normal(3.5, 1)
  ka: log_normal(0, 0.7)
  sigma: half_normal(0.5)
  sd: half_normal(0.5)      # of each varying parameter
