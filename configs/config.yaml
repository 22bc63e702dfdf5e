# Every key of shem-train, with its default. A paradigm and then an experiment may change them.
defaults:
  - hydra_common
  - _self_
  - nonideality: none
  - solver: auto
  - gradient: auto
  - optimizer: adam
  - paradigm: cnn
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

label: null          # a name for reports; each experiment sets its own
seed: 0
precision: float32   # or float64
design: null         # a JSON file or a run folder to start from
resume: null         # a run folder to continue, or auto
devices: null        # how many of this host's devices (on a CPU, cores) to use; null for all
chunk: null          # samples simulated side by side on a device; null to fit the cache
cache: true          # keep compiled code in the user's cache folder

nonideality:
  mismatch: {enabled: false, rstd: null, scale: 1.0}
  noise: {enabled: false, amplitude: null, scale: 1.0}
  age: 0.0           # of the devices, in seconds

solver:
  name: auto
  method: null       # under solver=diffrax, the name of one of Diffrax's solvers
  steps: null        # null: set by the system's fastest rate
  rtol: 1.0e-05
  atol: 1.0e-07      # relative to how far each state has moved
  max_steps: 200000

# A paradigm's own solver.steps for each solver.
default_steps: {euler: null, heun: null, rk4: null, adaptive: null}

optimizer:
  name: adam
  learning_rate: auto # 0.05 for a circuit, and otherwise 0.02
  backtrack: auto    # shorten steps that leave the design worse than it started; on where learning_rate is auto
  schedule: constant # or cosine
  clip: null         # the largest norm of the gradient
  relative: false    # divide the gradient by the recent loss
  momentum: 0.0      # sgd and rmsprop
  weight_decay: 1.0e-04  # adamw

train:
  steps: 100
  batch_size: 128
  objective: auto    # mean; cvar: the mean of the losses above the quantile cvar_level; or yield, where there are specs
  cvar_level: 0.9
  target_yield: 0.99 # with a loss and specs, the least loss is found that keeps this yield
  select: last       # or best, on validation draws
  validation_samples: 1024
  validate_every: 10
  starts: 1          # the first is the starting design, the others are random
  halve_every: null  # drop the worse half of the starts this often
  freeze: []
  max_failed: 0.0    # the share of a batch that may diverge and be left out
  checkpoint_every: 50
  gumbel: {start: 2.0, end: 0.2, schedule: exponential, straight_through: false}
  search: {rounds: 0, samples: 4096}
  ideal: false       # a baseline: train without flaws or rounding, and meet them only in the test
  check_gradient: true  # now and then, compare the gradient with the change of the loss

test:
  samples: 4096
  spec: null         # a sample passes where its loss is at most this
  check_step: true   # try finer steps, and refine until the numbers stand still
  refinement_budget: 16  # the most that this may cost, in multiples of the test
  review: true       # the paradigm's baselines and metrics
  pictures: true

distributed:
  enabled: false     # true lets JAX find the other hosts by itself, as under Slurm
  coordinator: null  # or give host:port, and the two numbers below
  processes: null
  process_id: null

hydra:
  help:
    template: |
      shem-train [-m] [GROUP=OPTION ...] [KEY=VALUE ...]

      Train and test a design for analog hardware. -m sweeps over comma-separated values,
      --cfg job prints the config, and --config-dir adds your own groups.

      == Groups ==
      $APP_CONFIG_GROUPS
      == Keys ==
      $CONFIG
