name: rk4
method: null
steps: ${default_steps.rk4}
