readout: 1u
inputs:
  delay: {choice: [0.5n, 900.5n]}
states:
  v: {drift: "pulse(0, 1, delay, 10p, 10p, 40p, 10n) / 50p"}
loss: v
