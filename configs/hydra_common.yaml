# Hydra writes nothing of its own into a run folder, so refusing or resuming one leaves it intact.
hydra:
  output_subdir: null
  job: {chdir: false, name: shem}
  run: {dir: "outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}"}
  sweep: {dir: "outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}", subdir: "${hydra.job.num}"}
