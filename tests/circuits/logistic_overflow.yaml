readout: 1
parameters:
  th: {init: 0.5, bounds: [0, 1]}
states:
  v: {drift: 1 / (1 + exp(-(t - th) / 1m))}
loss: (v - 0.3)**2
