readout: 1u
parameters:
  I0: {value: 100u, mismatch: 0.004}
  q: 1.6e-19
  C: 1p
signals:
  I: pulse(0, I0, 100n, 0, 0, 100p)
states:
  v: {drift: I / C, noise: sqrt(q * I) / C}
loss: ((v - 10m) / 40u)**2
