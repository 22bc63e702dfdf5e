readout: 20n
parameters:
  C1: {value: 1p, mismatch: {std: 0.001, common: 0.1}}
  C2: {value: 1p, mismatch: {std: 0.001, common: 0.1}}
  ref: {value: 1, mismatch: 0.01}
states:
  v: {drift: (ref * C1 / C2 - v) / 1n}
loss: (v - 1)**2
