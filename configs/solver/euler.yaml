name: euler
steps: ${default_steps.euler}
