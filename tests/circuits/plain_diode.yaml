readout: 1u
parameters:
  R: {init: 10k, bounds: [100, 100k], scale: log, mismatch: 0.02}
  Is: {value: 10f, mismatch: {std: 0.3, kind: lognormal}}
states:
  v: {drift: ((3.3 - v) / R - Is * (exp(v / 25.85m) - 1)) / 1f}
loss: (v - 0.65)**2
