readout: 1u
signals:
  i: 1m * exp(-((t - 430n) / 1n)**2)
states:
  v: {drift: i / 1p}
loss: v
