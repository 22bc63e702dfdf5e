readout: 20n
parameters:
  offset: {value: 0, mismatch: 5m}
states:
  v: {drift: (offset - v) / 1n}
loss: (v / 1m)**2
