# Fit a time constant to a noisy capture of a filter's input and output. The filter's own is 47 µs.
# For your own capture with the columns vin and vout, add paradigm.data=FILE.
targets: rc_capture.csv.gz
parameters:
  tau: {init: 10u, bounds: [1u, 1m], scale: log}
states:
  v: {drift: (vin - v) / tau}
loss: (v - vout)**2
