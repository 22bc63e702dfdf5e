readout: 1u
parameters:
  period: {init: 200n, bounds: [5n, 500n], scale: log}
states:
  v: {drift: "pulse(0, 1, 1n, 10p, 10p, 40p, period) / 50p"}
loss: v
