"""What training and evaluation share: from a config to a Monte Carlo experiment, and from designs to stored results."""

import contextlib
import dataclasses
import io
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from shem import notices
from shem.engines import runtime
from shem.errors import ShemError
from shem.files.stored import StoredInputs
from shem.measures.measure import Spec
from shem.model.parameters.named import Design
from shem.model.parameters.space import Space
from shem.model.task import LOSS, Task
from shem.montecarlo.experiment import MonteCarlo
from shem.paradigms import registry
from shem.paradigms.study import Designs, Study
from shem.runs.config import Config
from shem.runs.job.assessment import assess
from shem.runs.job.outcome import Trained
from shem.runs.observer import Observer
from shem.runs.resume import changed_programs
from shem.runs.stopping import stop
from shem.runs.store.folder import RunFolder
from shem.runs.store.results import Run, Tree


def _with_test_spec(task: Task, config: Config) -> Task:
    """Beside specs or corners, and for a yield to train for, `test.spec` is one more spec."""
    limit = config.test.spec
    if limit is None or not (task.specs or task.corners or config.train.objective == "yield"):
        return task
    if task.loss is None or LOSS in task.specs:
        cause = "there is none" if task.loss is None else "a spec does that already"
        raise ShemError(f"test.spec limits the loss, but {cause}. Leave it out, and change the specs.")
    return dataclasses.replace(task, specs={**task.specs, LOSS: Spec(max=limit)})


class Session(notices.Listener):
    """One job's experiment, its warnings and its run folder. Of several hosts, only the first `leads`, and writes.

    The config's paradigm builds the study, unless a Python program gives its `own` study and experiment.
    """

    def __init__(
        self,
        config: Config,
        sources: StoredInputs,
        text: str,
        observer: Observer,
        own: tuple[Study, MonteCarlo] | None = None,
    ) -> None:
        self.config, self._sources, self._text = config, sources, text
        self.leads = runtime.is_first_host()
        self.observer = observer if self.leads else Observer()
        self.warnings: list[str] = []
        self._writer: RunFolder | None = None
        with notices.heard_by(self):
            if own is None:
                self.study = study = registry.part(config.name, "study").build(config.options, sources)
                settings = (config.solver.build(), config.gradient.name, config.flaws, config.seed, config.chunk)
                self.experiment = MonteCarlo(study.system, _with_test_spec(study.task, config), *settings)
            else:  # set up afresh, so that the run hears every warning, and nothing done before changes its result
                self.study = own[0]
                self.experiment = dataclasses.replace(own[1], task=_with_test_spec(own[1].task, config))
            if config.nonideality.age and not self.study.system.parameters.ages:
                self.warn("No parameter ages, so nonideality.age has no effect. Give one the key aging.")

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self.observer.warn(message)

    def note(self, message: str) -> None:
        self.observer.note(message)

    def warn_of_other_draws(self, stored: Run) -> None:
        """Warn if the `stored` run continues under a simulator that may draw its netlist's random values otherwise."""
        engine = self.experiment.engine
        seeded = getattr(self.experiment.system, "seeded", False)
        if seeded and "netlist" in engine.sources() and (changed := changed_programs(stored, engine.versions)):
            self.warn(f"The run began under {changed}. The netlist's own random functions may now give other chips.")

    def unlabelled(self, design: Mapping[str, np.ndarray], origin: object) -> dict[str, np.ndarray]:
        """Return a stored design without its labels, which must be this study's."""
        for name, label in self.study.labels.items():
            if name in design and not np.array_equal(design[name], label):
                raise ShemError(
                    f"The '{name}' of the design in {origin} are not this network's. Use the same paradigm keys."
                )
        return {name: value for name, value in design.items() if name not in self.study.labels}

    def buildable(self, design: Mapping[str, np.ndarray]) -> Design:
        """Return the whole design, if it lies within this study's bounds and levels."""
        return Space(self.study.system.parameters.trainables, design, seed=self.config.seed).initial

    @contextlib.contextmanager
    def writing(self, folder: Path, resuming: bool = False) -> Iterator[None]:
        with (
            RunFolder(folder, resuming) if self.leads else contextlib.nullcontext() as self._writer,
            notices.heard_by(self),
            contextlib.closing(self.experiment.engine),
        ):
            yield

    def save(self, status: str, designs: Designs, tree: Tree) -> Tree:
        whole = {
            "config": self._text,
            "initial": {**designs["initial"], **self.study.labels},
            "design": {**designs["final"], **self.study.labels},
            "sources": self._sources.copies,
            "fingerprints": self._sources.fingerprints,
            "example": self.study.example,
            **tree,
        }
        if self._writer is not None:
            with stop.deferred():
                self._writer.save(status, self.config.name, whole, self.experiment.engine.versions)
        return whole

    def finish(self, designs: Designs, tree: Tree, trained: Trained | None = None) -> None:
        """Test both designs, and store and show the results."""
        results = assess(self.experiment, self.study, self.config, designs, trained)
        results["pictures"] = self._draw(designs) if self.config.test.pictures else {}
        whole = self.save("finished", designs, {**tree, **results, "warnings": "\n".join(self.warnings)})
        if self._writer is not None:
            self.observer.finished(self._writer.path, whole, list(designs["final"]))

    def _draw(self, designs: Designs) -> dict[str, np.ndarray]:
        pictures = {}
        for name, figure in self.study.pictures(self.experiment, designs).items():
            buffer = io.BytesIO()
            figure.savefig(buffer, format="png", dpi=110)
            pictures[name] = np.frombuffer(buffer.getvalue(), np.uint8)
            if self._writer is not None:
                self._writer.save_picture(name, buffer.getvalue())
        return pictures
