name: heun
method: null
steps: ${default_steps.heun}
