"""The commands: Hydra, signals and the terminal."""
