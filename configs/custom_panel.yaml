# A nonlinear mixed model of your own: here a drug's concentration over time. Edit the Python file, run `bpm check`
# on this config to catch the usual mistakes, and then `bpm run`.
# A config of this kind runs Python, so run one only if you trust the file that it names.
name: custom_panel
seed: 1

model:
  kind: custom
  file: custom_panel.py   # relative to this config
  name: model             # the variable that holds the PanelModel

data:
  # Simulated by the file's `simulate`. For your own data, write `path: FILE` instead, or pass --data FILE.
  simulate:
    size: 20
    parameters: {sigma: 0.6, sd_subject__log_ka: 0.5, sd_subject__log_cl: 0.3, sd_subject__log_v: 0.15}

# The file gives the priors of its parameters. `sd` is that of how much each varies between subjects.
priors:
  sd: half_normal(1)
