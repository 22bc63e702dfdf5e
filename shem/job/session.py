"""What training and evaluation share: from a config to a Monte Carlo experiment, and from designs to stored results."""

import contextlib
import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from shem.errors import ShemError
from shem.job.config import Config
from shem.job.observer import Observer
from shem.job.stopping import stop
from shem.model.parameters import Design
from shem.model.space import Space
from shem.montecarlo import runtime
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.robustness import step_warning
from shem.montecarlo.statistics import QUANTILES, Score
from shem.paradigms import registry
from shem.paradigms.sources import Sources
from shem.paradigms.study import Designs, Findings
from shem.store.folder import RunFolder
from shem.train.objective import UNSTABLE, Divergence, remedy


def scored(score: Score, spec: float | None) -> dict[str, Any]:
    tree: dict[str, Any] = {"loss": score.loss, "stderr": score.stderr, "failed": score.failed}
    if spec is not None:
        share, low, high = score.yield_at(spec)
        tree |= {"yield": share, "yield_interval": np.array([low, high])}
    return tree


class Session:
    """Of several hosts, only the first `leads`: it alone writes and prints."""

    def __init__(self, config: Config, sources: Sources, text: str, observer: Observer) -> None:
        self.config, self._sources, self._text = config, sources, text
        self.study = registry.part(config.name, "study").build(config.options, sources)
        self.experiment = MonteCarlo(
            self.study.system,
            self.study.task,
            config.solver,
            config.gradient.name,
            config.flaws,
            config.seed,
            config.chunk,
        )
        self.leads = runtime.is_first_host()
        self.observer = observer if self.leads else Observer()
        self.warnings: list[str] = []
        self._writer: RunFolder | None = None

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        self.observer.warn(message)

    def unlabelled(self, design: Mapping[str, np.ndarray], origin: object) -> dict[str, np.ndarray]:
        """A stored design without its labels, which must be this study's."""
        for name, label in self.study.labels.items():
            if name in design and not np.array_equal(design[name], label):
                raise ShemError(
                    f"The '{name}' of the design in {origin} are not this network's. Use the same paradigm keys."
                )
        return {name: value for name, value in design.items() if name not in self.study.labels}

    def buildable(self, design: Mapping[str, np.ndarray]) -> Design:
        """The whole design, if it lies within this study's bounds and levels."""
        return Space(self.study.system.parameters.trainables, design, seed=self.config.seed).initial

    @contextlib.contextmanager
    def writing(self, folder: Path, resuming: bool = False) -> Iterator[None]:
        with RunFolder(folder, resuming) if self.leads else contextlib.nullcontext() as self._writer:
            yield

    def save(self, status: str, designs: Designs, tree: Mapping[str, Any]) -> dict[str, Any]:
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
                self._writer.save(status, self.config.name, whole)
        return whole

    def finish(self, designs: Designs, tree: Mapping[str, Any]) -> None:
        """Test both designs, and store and show the results."""
        results = self._assess(designs)
        results["pictures"] = self._draw(designs) if self.config.test.pictures else {}
        whole = self.save("finished", designs, {**tree, **results, "warnings": "\n".join(self.warnings)})
        if self._writer is not None:
            self.observer.finished(self._writer.path, whole, list(designs["final"]))

    def warn_of_divergence(self, score: Score, where: str) -> None:
        samples = f"of {len(score.samples)} test samples {where}"
        if score.failed:
            self.warn(
                f"{score.failed} {samples} failed. They are left out of the mean, and count against the yield. "
                f"{remedy(self.experiment)}"
            )
        if score.runaway:
            self.warn(
                f"{score.runaway} {samples} have over a million times the median loss, and may be diverging. A few "
                f"of them decide the mean, so prefer the yield and the quantiles. {UNSTABLE}"
            )

    def _assess(self, designs: Designs) -> dict[str, Any]:
        experiment, test = self.experiment, self.config.test
        final = experiment.test(designs["final"], test.samples)
        same = all(np.array_equal(designs["initial"][name], value) for name, value in designs["final"].items())
        scores = {"initial": final if same else experiment.test(designs["initial"], test.samples), "final": final}
        if final.failed == test.samples:
            raise Divergence(f"All {test.samples} test samples failed: they were not finite. {remedy(experiment)}")
        for stage, score in scores.items():
            self.warn_of_divergence(score, f"of the {stage} design")
        checks = {}
        if test.check_step and experiment.solver.name != "laplace":
            halved = experiment.test(designs["final"], test.samples, halved=True)
            checks["halved_step_loss"] = halved.loss
            if message := step_warning(experiment, final, halved):
                self.warn(message)
        findings = self.study.review(experiment, designs, test.samples) if test.review else Findings()
        for message in findings.warnings:
            self.warn(message)
        solver = experiment.resolved_solver
        return {
            "solver": {"name": solver.name, "steps": solver.steps or 0, "gradient": experiment.resolved_gradient},
            "test": {
                stage: scored(score, test.spec)
                | {"samples": score.samples, "quantile_levels": QUANTILES, "quantiles": score.quantiles()}
                | ({} if test.spec is None else {"spec": test.spec})
                | {"metrics": {name: value._asdict() for name, value in findings.metrics.get(stage, {}).items()}}
                for stage, score in scores.items()
            },
            "baselines": {
                name: {"loss": loss.value, "stderr": loss.stderr, **settings}
                for name, (loss, settings) in findings.baselines.items()
            },
            "checks": checks | findings.checks,
        }

    def _draw(self, designs: Designs) -> dict[str, np.ndarray]:
        pictures = {}
        for name, figure in self.study.pictures(self.experiment, designs).items():
            buffer = io.BytesIO()
            figure.savefig(buffer, format="png", dpi=110)
            pictures[name] = np.frombuffer(buffer.getvalue(), np.uint8)
            if self._writer is not None:
                self._writer.save_picture(name, buffer.getvalue())
        return pictures
