# A mixed logit: people choose one alternative in each situation, by tastes that differ between them.
# The data have a row for each alternative, with 1 or 0 for whether it was chosen.
name: choice
seed: 1

model:
  kind: panel
  family: choice
  # The tastes in brackets differ between people: independently with `||`, and correlated with `|`.
  formula: chosen ~ price + time + comfort + (price + time || person)
  situation: task      # which rows are alternatives to each other
  negative: [price]    # this taste is -exp(z), so everyone dislikes paying; its parameters are those of z
  price: price         # write willingness_to_pay.csv, in this term's units

data:
  # Simulated. For your own data, write `path: FILE` instead, or pass --data FILE.
  simulate:
    panels: 200
    situations: 8
    alternatives: 3
    parameters: {price: 0, time: -0.8, comfort: 0.5, sd_person__price: 0.5, sd_person__time: 0.6}

# The default priors follow the units of the data, and `bpm check` prints them. To replace them:
# priors:
#   coefficients: normal(0, 10)
#   sd: half_normal(2.5)
