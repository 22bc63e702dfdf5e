# A first-order sigma-delta modulator. The mean of its bits equals the input at a gain of 64/63, since the last
# sample stays in the integrator. The bits have no gradient, so Shem finds that out and trains by perturbation.
readout: 64u
parameters:
  g: {init: 0.7, bounds: [0.5, 1.5], mismatch: 0.01}
inputs:
  u: {uniform: [-0.6, 0.6]}
states:
  x: {drift: (g * u - q) / 1u}
  q: {initial: 1}
  avg: {drift: q / 64u}
events:
  clock: {every: 1u, set: {q: "where(x > 0, 1, -1)"}}
loss: (avg - u)**2
