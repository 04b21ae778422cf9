# A likelihood estimator of your own: here a mixed logit. Edit the Python file, run `bpm check` on this config
# to catch the usual mistakes, and then `bpm run`.
# This is the only kind of config that runs Python, so run one only if you trust the file that it names.
name: custom
seed: 1

model:
  kind: custom
  file: custom_mixed_logit.py   # relative to this config
  name: model                   # the variable that holds the CustomModel

data:
  # Simulated by the file's `simulate`. For your own data, write `path: FILE` instead, or pass --data FILE.
  simulate:
    size: 80
    parameters: {price: -1, quality: 1, sd_quality: 0.8}

# The file gives the default priors. To replace one:
# priors:
#   sd_quality: half_normal(1)

# The default is one block sampler, tuned automatically. To compare samplers:
# methods:
#   - {sampler: ipm, N: static}
#   - {sampler: cpm, N: 8}
#   - {sampler: bpm, numbers: rqmc, N: 8, G: 20}
