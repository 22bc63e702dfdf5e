import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import equinox  # noqa: F401  # reads its settings now, so that no command run in this process changes them
import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import shem
from shem.cli import evaluate, export, report, train
from shem.runs.stopping import stop

# Most of the tests' time goes to compiling, which this shortens. XLA_FLAGS= tests the code as users run it.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true")
jax.config.update("jax_num_cpu_devices", 4)
settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


def pytest_configure(config):
    """All workers and subprocesses share one fresh compilation cache, and leave the user's alone."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="shem-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["SHEM_CACHE_DIR"] = os.environ.get("SHEM_TEST_CACHE", folder.name)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test that takes a fixture `ngspice` has that mark too, and all that have it are skipped without the program."""
    for item in items:
        if "ngspice" in getattr(item, "fixturenames", ()):
            item.add_marker("ngspice")
        if item.get_closest_marker("ngspice") and not shutil.which("ngspice"):
            item.add_marker(pytest.mark.skip(reason="ngspice is not installed"))


def pytest_make_parametrize_id(val, argname):
    """Bytes stay out of a test's name: an archive holds the time of day, and all workers must find the same names."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def use():
    """Tests run in float64 on two devices, unless they call this."""

    def configure(precision="float64", devices=2):
        shem.configure(precision, devices, Path(os.environ["SHEM_CACHE_DIR"]) / "compiled")

    configure()
    return configure


@pytest.fixture
def data_dir():
    if "SHEM_DATA_DIR" not in os.environ:
        pytest.skip("SHEM_DATA_DIR does not name a folder with the Caltech silhouettes and the paper's digits")
    return Path(os.environ["SHEM_DATA_DIR"])


@pytest.fixture
def examples():
    return Path(__file__).parents[1] / "examples"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in the test's own folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, expect=0):
        name, *words = line.split()
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        monkeypatch.setattr(sys, "argv", [name, *words, *map(str, more)])
        with pytest.raises(SystemExit) as ended:
            {"shem-train": train, "shem-eval": evaluate, "shem-export": export, "shem-report": report}[name].main()
            sys.exit(0)
        for number, handler in handlers.items():
            signal.signal(number, handler)
        stop.__init__()
        out, err = capsys.readouterr()
        assert (ended.value.code, "Traceback" in err) == (expect, False), out + err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def tiny(tmp_path):
    """Overrides for a circuit that trains in moments, and has every kind of flaw and trainable."""
    (tmp_path / "goal.csv").write_text("t,goal\n1,0.5\n2,0.75\n")
    (tmp_path / "tiny.yaml").write_text(
        """
        parameters:
          g: {init: 0.1, bounds: [0, 2], mismatch: 0.1}
          k: {levels: [1, 2, 3], init: 3, mismatch: 0.02}
        states:
          v: {drift: g - k * v, noise: 0.02}
        targets: goal.csv
        loss: (v - goal)**2
        """
    )
    return "paradigm=circuit paradigm.file=tiny.yaml solver=heun solver.steps=32 train.batch_size=32 train.steps=6 " + (
        "train.validation_samples=64 test.samples=64 test.pictures=false test.check_step=false"
    )


@pytest.fixture
def spawn(tmp_path):
    """Starts a command line as a process of its own, in the test's folder."""
    started = []

    def start(line, **options):
        name, *words = line.split()
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": tmp_path, **options}
        started.append(subprocess.Popen([Path(sys.executable).with_name(name), *words], **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def interrupt_after(monkeypatch):
    """Sends this process a signal after so many steps or rounds."""
    from shem.train.trainer import Trainer

    advance = Trainer.advance

    def arm(count, number=signal.SIGTERM):
        left = iter(range(count - 1, -10_000, -1))

        def counted(trainer):
            advance(trainer)
            if next(left) == 0:
                signal.raise_signal(number)

        monkeypatch.setattr(Trainer, "advance", counted)

    return arm


@pytest.fixture
def same():
    """Asserts that two runs have the same results, bit for bit."""

    def compare(first, second):
        first, second = shem.read_run(first), shem.read_run(second)
        assert (first.status, second.status) == ("finished", "finished")
        for path in ("train/loss", "train/history", "train/validation_loss", "design", "initial", "test"):
            np.testing.assert_equal(first.get(path), second.get(path))

    return compare


@pytest.fixture
def circuit(tmp_path):
    """The Monte Carlo experiment of a circuit file's text, or of a file in tests/circuits by its name."""

    def build(text, solver=None, **arguments):
        path = Path(__file__).parent / "circuits" / f"{text}.yaml" if text.isidentifier() else tmp_path / "circuit.yaml"
        if not text.isidentifier():
            path.write_text(text, encoding="utf-8")
        study = shem.load_study("circuit", file=str(path))
        return shem.MonteCarlo(study.system, study.task, solver or shem.Solver(), **arguments)

    return build


@pytest.fixture
def objective():
    """The training objective of one batch, as a function of raw numbers, and those of the starting design."""
    from shem.train.trainer import Trainer

    def build(experiment, design=None, **training):
        trainer = Trainer(experiment, shem.Training(**{"batch_size": 4, **training}), shem.Optimizer(), design)
        return (lambda raw: trainer.objective(raw, 0)), trainer.space.raw

    return build


@pytest.fixture
def trained():
    """The result of training as the command does for a circuit file."""

    def fit(experiment, steps=200, **training):
        optimizer = shem.Optimizer("adam", 0.05, "cosine", relative=True)
        return shem.fit(experiment, shem.Training(steps, **{"select": "auto", **training}), optimizer)

    return fit


@pytest.fixture
def slopes(objective):
    """The mean loss of a batch, and its derivative in each scalar trainable's own unit."""

    def measure(experiment, **design):
        function, raw = objective(experiment, design)
        value, gradient, _ = function(raw)
        trainables = experiment.system.parameters.trainables
        reach = {name: abs(float(each.reach(each.decode(raw[name])))) for name, each in trainables.items()}
        return value, {name: gradient[name].item() / reach[name] for name in raw}

    return measure
