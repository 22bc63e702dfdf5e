readout: 64u
parameters:
  g: {init: 0.7, bounds: [0.5, 1.5], mismatch: 0.01}
inputs:
  u: {uniform: [-0.6, 0.6]}
signals:
  clk: pulse(0, 1, 0, 2n, 2n, 20n, 1u)
states:
  x: {drift: (g * u - q) / 1u}
  q: {drift: clk * (tanh(200 * x) - q) / 3n}
  avg: {drift: q / 64u}
loss: (avg - u)**2
