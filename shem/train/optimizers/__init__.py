"""The registry of optimisers. Does not load JAX.

Each module here whose name has no leading underscore is the optimiser of that name. It defines `Algorithm`, a subclass
of `_base.AskTell`. The line `name: NAME` in configs/optimizer/NAME.yaml gives it the short form `optimizer=NAME`.
"""

import pkgutil


def names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")]
