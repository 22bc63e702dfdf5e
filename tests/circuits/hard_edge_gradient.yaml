readout: 10n
parameters:
  width: {init: 2n, bounds: [0.5n, 8n]}
states:
  v: {drift: "pulse(0, 100u, 1n, 0, 0, width) / 1p"}
loss: (v - 0.5)**2
