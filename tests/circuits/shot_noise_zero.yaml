readout: 1u
parameters: {q: 1.6e-19, C: 1p, R: 100k, I: 1u}
states:
  v: {drift: (I - v / R) / C, noise: "sqrt(2 * q * abs(v) / R) / C"}
loss: (v - 0.1)**2
