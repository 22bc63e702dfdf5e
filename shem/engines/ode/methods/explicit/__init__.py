"""The explicit Runge-Kutta methods. Each module here defines a `TABLEAU`, and is the solver of its own name."""

import importlib
import pkgutil

from shem.engines.ode.methods.tableau import Tableau

TABLEAUS: dict[str, Tableau] = {
    module.name: importlib.import_module(f"{__name__}.{module.name}").TABLEAU
    for module in pkgutil.iter_modules(__path__)
}
