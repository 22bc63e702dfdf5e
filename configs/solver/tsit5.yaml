name: tsit5
method: null
steps: ${default_steps.adaptive}
