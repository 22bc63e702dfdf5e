import jax
import numpy as np
import psutil
import pytest

import shem
from shem.engines import resources, runtime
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
    """Puts the process into a made-up tree of groups. A group is given its files, or only its memory limit."""

    def enter(line, root, groups):
        kind, name = ("cgroup2", "memory.max") if line.startswith("0::") else ("cgroup", "memory.limit_in_bytes")
        (tmp_path / "cgroup").write_text(f"7:pids:/elsewhere\n{line}\n3:cpuset:/other\n")
        (tmp_path / "mountinfo").write_text(
            f"23 1 8:1 / / rw - ext4 /dev/sda rw\n36 32 0:33 {root} {tmp_path}/fs rw shared:9 - {kind} cgroup rw\n"
        )
        for group, files in groups.items():
            (tmp_path / "fs" / group).mkdir(parents=True, exist_ok=True)
            for file, text in (files if isinstance(files, dict) else {name: files}).items():
                (tmp_path / "fs" / group / file).write_text(f"{text}\n")

    monkeypatch.setattr(resources, "_PROCESS", tmp_path)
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


def quota_v1(microseconds):
    return {"cpu.cfs_quota_us": microseconds, "cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("line", "root", "groups", "expected"),
    [
        ("0::/", "/", {"": {"cpu.max": "150000 100000"}}, 2),
        ("0::/job/task", "/", {"job": {"cpu.max": "150000 50000"}, "job/task": {"cpu.max": "max 100000"}}, 3),
        ("0::/job/task", "/", {"job": {"cpu.max": "800000 100000"}, "job/task": {"cpu.max": "10000 100000"}}, 1),
        ("0::/", "/", {"": {"cpu.max": "6400000 100000"}}, 16),
        ("2:cpu,cpuacct:/job/task", "/", {"job": quota_v1(400_000), "job/task": quota_v1(-1), "other": quota_v1(1)}, 4),
        ("2:cpuacct,cpu:/docker/a", "/docker/a", {"": quota_v1(250_000)}, 3),
        ("2:cpu:/", "/", {"": quota_v1(-1)}, 16),
        ("no control groups", "/", {}, 16),
    ],
)
def test_a_cpu_quota_at_any_level_limits_the_cores(control_group, monkeypatch, line, root, groups, expected):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    control_group(line, root, groups)
    shem.configure(devices=None)
    assert (runtime.cores(), runtime.workers()) == (expected, expected)


@pytest.mark.parametrize(
    ("line", "names", "counts"),
    [
        ("0::/job/task", ("max", "current"), "file 450\nshmem 150\nactive_file 100\ninactive_file 200"),
        (
            "4:memory:/job/task",
            ("limit_in_bytes", "usage_in_bytes"),
            "inactive_file 0\ntotal_cache 450\ntotal_active_file 100\ntotal_inactive_file 200",
        ),
    ],
)
def test_free_memory_is_the_tightest_groups_with_its_cached_files(control_group, line, names, counts):
    def group(limit, used):
        return {f"memory.{names[0]}": limit, f"memory.{names[1]}": used, "memory.stat": counts}

    control_group(line, "/", {"job": group(1000, 990), "job/task": group(900, 500)})
    assert resources.free_memory() == 1000 - 990 + 100 + 200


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
