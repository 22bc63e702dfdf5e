readout: 100m
parameters:
  I: {init: 1.2, bounds: [1.05, 5], mismatch: 0.02}
  tau: 10m
  tr: 10u
states:
  v: {drift: (I - v) / tau - s * (v + 0.05) / (5*tr)}
  s: {drift: (sigmoid(500 * (v - 1 + s)) - s) / tr}
  n: {drift: s * (v + 0.05) / (5*tr)}
loss: (n + v - 10)**2
