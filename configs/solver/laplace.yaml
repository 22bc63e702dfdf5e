name: laplace
steps: null
