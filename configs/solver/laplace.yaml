name: laplace
method: null
steps: null
