name: auto
steps: ${default_steps.adaptive}
