"""The Hydra configuration, installed as `shem.configs`."""
