"""One stored run from start to finish: checkpoints, the test, checks, warnings."""
