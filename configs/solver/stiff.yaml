name: stiff
steps: ${default_steps.adaptive}
