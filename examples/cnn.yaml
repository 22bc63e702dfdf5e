# A cellular nonlinear network learns templates that find edges although each of its connections is mismatched.
readout: 1.5
parameters:
  n: 16
  symmetry: [[0, 1, 0], [1, 2, 1], [0, 1, 0]]   # corner, edge and centre
  classic: [[-1, -1, -1], [-1, 8, -1], [-1, -1, -1]]
  a: {init: [0, 0, 2], bounds: [-10, 10], rate: 0.2}
  b: {init: [-1, -1, 8], bounds: [-10, 10], rate: 0.2}
  z: {init: -0.5, bounds: [-10, 10], rate: 0.2}
  A: {shape: [3, 3, n, n], value: "a[symmetry, None, None]", mismatch: 0.1}   # each cell has its own copy
  B: {shape: [3, 3, n, n], value: "b[symmetry, None, None]", mismatch: 0.1}
  Z: {shape: [n, n], value: z, mismatch: 0.1}
inputs:                                          # a disc, black on white or white on black
  centre: {shape: [2], uniform: [0, n - 1]}
  radius: {uniform: [n / 8, n / 2]}
  colour: {choice: [-1, 1]}
signals:
  image: colour * sign(radius**2 - (range(n)[:, None] - centre[0])**2 - (range(n) - centre[1])**2)
  ideal: clip((convolve(classic, image) - 0.5) * (exp(1.5) - 1), -1, 1)
  y: clip(x, -1, 1)
states:
  x:
    shape: [n, n]
    drift: convolve(A, y) - x + (convolve(B, image) + Z)
loss: mean((y - ideal)**2)
defaults:                                        # error control would take short steps at every cell's kink
  solver: {name: heun, steps: 15}
  train: {steps: 64, validation_samples: 256}
