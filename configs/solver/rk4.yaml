name: rk4
steps: ${default_steps.rk4}
