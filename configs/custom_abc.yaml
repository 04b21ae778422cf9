# Approximate Bayesian computation with a simulator and summaries of your own.
# This is the only kind of config that runs Python, so run one only if you trust the file that it names.
name: custom_abc
seed: 1

model:
  kind: custom
  file: custom_abc.py   # relative to this config
  name: model           # the variable that holds the SimulatorModel

data:
  # Simulated by the model's own simulator. For your data, with a column y, write `path: FILE` or pass --data FILE.
  simulate:
    size: 100
    parameters: {mu: 1, sigma: 0.5}
