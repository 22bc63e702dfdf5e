name: auto
method: null
steps: ${default_steps.adaptive}
