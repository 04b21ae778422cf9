# A state space model of your own, whose likelihood a particle filter estimates. N is the number of particles.
# This is the only kind of config that runs Python, so run one only if you trust the file that it names.
name: custom_state_space
seed: 1

model:
  kind: custom
  file: custom_state_space.py   # relative to this config
  name: model                   # the variable that holds the StateSpaceModel

data:
  # Simulated by the file's `simulate`. For your data, with a column y, write `path: FILE` or pass --data FILE.
  simulate:
    size: 100
    parameters: {phi: 0.8, sigma: 0.7}
