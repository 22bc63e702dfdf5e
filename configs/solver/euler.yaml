name: euler
method: null
steps: ${default_steps.euler}
