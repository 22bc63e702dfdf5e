name: heun
steps: ${default_steps.heun}
