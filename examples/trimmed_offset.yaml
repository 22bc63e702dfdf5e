# The least area that keeps a comparator's offset within 0.5 mV on 99% of chips. Each chip sets a DAC of 15 levels from
# one noisy measurement. To see what that saves, run it with -m paradigm.set.trimmed=0,1.
readout: 20n
parameters:
  trimmed: 1
  area: {init: 1, bounds: [0.2, 2000], scale: log}                     # of the input pair, in µm²
  step: {init: 0.2m, bounds: [0.02m, 5m], scale: log, mismatch: 0.02}  # of the DAC
  code: {levels: {from: -7, to: 7, count: 15}, trim: abs(v + error)}
  Vos: {value: 0, mismatch: {std: 4m, kind: absolute, area: area}}     # 4 mV·µm
inputs:
  error: {normal: [0, 50u]}                                            # of the tester
states:
  v: {drift: (Vos - trimmed * code * step - v) / 1n}
measures:
  offset: v
specs:
  offset: {min: -0.5m, max: 0.5m}
loss: area + 10 * trimmed                                              # the DAC takes 10 µm²
