import jax
import numpy as np
import psutil
import pytest

import shem
from shem.engines import runtime
from shem.engines.ode.compiled.kernel import check_memory

GB = 10**9
UNLIMITED_IN_V1 = 9223372036854771712
# A line of /proc/self/cgroup, the mounted part of the tree, and the groups' limits below the mount.
GROUPS = {
    "slurm, v2": ("0::/slurm/job_7/step_0/task_0", "/", {"slurm/job_7": GB // 2, "slurm/job_7/step_0/task_0": "max"}),
    "slurm, v1": ("4:memory:/slurm/job_7/step_0", "/", {"": UNLIMITED_IN_V1, "slurm/job_7": GB // 2, "other": 1}),
    "container, v2": ("0::/", "/", {"": GB // 2}),
    "container, v1": ("4:cpu,memory:/docker/a:b", "/docker/a:b", {"": GB // 2}),
    "the inner is lower": ("0::/outer/inner", "/", {"outer": GB, "outer/inner": GB // 2}),
}


@pytest.fixture
def control_group(tmp_path, monkeypatch):
    def enter(line, root, limits):
        kind, name = ("cgroup2", "memory.max") if line.startswith("0::") else ("cgroup", "memory.limit_in_bytes")
        (tmp_path / "cgroup").write_text(f"7:pids:/elsewhere\n{line}\n")
        (tmp_path / "mountinfo").write_text(
            f"23 1 8:1 / / rw - ext4 /dev/sda rw\n36 32 0:33 {root} {tmp_path}/fs rw shared:9 - {kind} cgroup rw\n"
        )
        for group, limit in limits.items():
            (tmp_path / "fs" / group).mkdir(parents=True, exist_ok=True)
            (tmp_path / "fs" / group / name).write_text(f"{limit}\n")

    monkeypatch.setattr(runtime, "_PROCESS", tmp_path)
    return enter


@pytest.mark.parametrize("case", GROUPS)
def test_the_memory_check_respects_the_control_group(control_group, case):
    control_group(*GROUPS[case])
    check_memory(GB // 4)
    with pytest.raises(shem.ShemError, match=r"0\.6 GB of memory, but this job or container has 0\.5 GB"):
        check_memory(0.6 * GB)


def test_without_a_limit_the_machines_memory_counts(control_group):
    machine = (psutil.virtual_memory().total, "the machine")
    assert runtime.memory_limit() == machine
    control_group("4:memory:/job", "/", {"job": UNLIMITED_IN_V1})
    assert runtime.memory_limit() == machine


def test_configure_leaves_alone_what_is_left_out():
    def state():
        cached = jax.config.values["jax_enable_compilation_cache"]
        return runtime.precision(), len(runtime.local_devices()), cached

    shem.configure(devices=1)
    assert state() == ("float64", 1, True)
    shem.configure("float64")
    shem.configure()
    assert state() == ("float64", 1, True)
    with pytest.raises(shem.ShemError, match="precision must be"):
        shem.configure("half", devices=3)
    shem.configure(cache=None)
    assert state() == ("float64", 1, False)
    shem.configure(devices=None)
    assert state() == ("float64", jax.local_device_count(), False)


def test_a_cache_that_is_set_after_the_first_compilation_is_used(tmp_path):
    jax.jit(lambda x: x + 1)(np.ones(3))
    shem.configure(cache=tmp_path)
    jax.jit(lambda x: 3 * x + 2)(np.ones(3))
    assert any(tmp_path.iterdir())
