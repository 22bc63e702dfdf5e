# A leaky integrate-and-fire neuron. Which current makes it fire at 100 Hz? Without mismatch, 1 / (1 - 1/e) = 1.582.
readout: 100m
parameters:
  I: {init: 1.2, bounds: [1.05, 5], mismatch: 0.02}
  tau: 10m
states:
  v: {drift: (I - v) / tau}
  n: {}                      # the count of spikes
events:
  spike: {when: v > 1, set: {v: 0, n: n + 1}}
loss: (n + v - 10)**2        # v is the part of the next spike that has been earned
