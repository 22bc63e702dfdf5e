name: tsit5
steps: ${default_steps.adaptive}
