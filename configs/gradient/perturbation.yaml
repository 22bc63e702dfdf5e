name: perturbation
