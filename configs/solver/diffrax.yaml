name: diffrax
method: Tsit5        # or any other of Diffrax's solvers
steps: ${default_steps.adaptive}
