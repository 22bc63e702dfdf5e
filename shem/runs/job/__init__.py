"""One job from start to finish: checkpoints, the test, its checks and its warnings."""
