"""The commands: config to objects, progress, errors to messages. The only package that knows Hydra."""
