name: stiff
method: null
steps: ${default_steps.adaptive}
