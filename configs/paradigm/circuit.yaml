# @package _global_
defaults:
  - override /nonideality: mismatch_noise

paradigm:
  name: circuit
  file: null         # a .yaml circuit file, or a .py file that sets `system` and `task`
  data: null         # your own data, in place of the circuit file's data or targets
  test_data: null    # and your own test rows; without them, a fifth of the data is held out
  label: null        # the column of your data's labels: a header, first or last
  set: {}            # paradigm.set.NAME=VALUE replaces a constant, a value or an init
  osdi: null         # compiled models for a netlist, as in 'paradigm.osdi=[psp103.osdi]'

# Products of physical units, such as a loss in coulombs squared, leave float32's range.
precision: float64
optimizer: {schedule: cosine, relative: true}
# The sizes are 200, 128, 1024 and 4096 for equations, and smaller for a netlist.
train: {steps: auto, batch_size: auto, validation_samples: auto, objective: auto, select: auto, max_failed: auto}
test: {samples: auto}
