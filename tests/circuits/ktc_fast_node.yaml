readout: 10u
parameters: {R: 100, C: 10f, kT: 4.14e-21}
states:
  v: {drift: -v / (R * C), noise: sqrt(2 * kT / R) / C}
loss: (v - 0.5m)**2
