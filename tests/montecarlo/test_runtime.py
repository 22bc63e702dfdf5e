import os
import zlib
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import psutil
import pytest

import shem
from shem.engines import resources, runtime
from shem.engines.ode.compiled.kernel import check_memory
from shem.files.cache import tidy_compiled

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
    assert any(tmp_path.glob("*-cache"))


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-9], lambda data: b"", lambda data: data[:99] + bytes(50) + data[149:]]
)
def test_a_damaged_entry_is_replaced_by_the_run_that_meets_it(tmp_path, damage):
    def run(factor):
        shem.configure(cache=tmp_path)
        return jax.jit(lambda x: factor * x)(np.ones(1)).item()

    run(3)
    (entry,) = tmp_path.glob("*-cache")
    run(4)  # which finds the first entry sound
    entry.write_bytes(damage(entry.read_bytes()))
    with pytest.warns(UserWarning, match="Error reading persistent compilation cache"):
        assert run(3) == 3
    assert zlib.decompress(entry.read_bytes())
    assert len(list(tmp_path.glob("*-cache"))) == 2


def old_entries(folder, count, size):
    """Sound entries, of which the first was written first but used last."""
    paths = [folder / f"jit_f-{number:064x}-cache" for number in range(count)]
    for number, path in enumerate(paths):
        path.write_bytes(zlib.compress(bytes(size), level=0))
        os.utime(path, (10**6 - number, number))
    return paths


def test_the_cache_keeps_the_last_used_entries_and_all_other_files(tmp_path, monkeypatch):
    entries = old_entries(tmp_path, 5, 400_000)
    others = [tmp_path / name for name in ("thesis.tex", "my-cache", f"{entries[0].name}.bak")]
    for path in others:
        path.write_bytes(bytes(10**6))
    (link := tmp_path / f"link-{'a' * 64}-cache").symlink_to(others[0])
    monkeypatch.setenv("SHEM_CACHE_MB", "1")
    shem.configure(cache=tmp_path)
    assert all(path.exists() for path in entries)
    jax.jit(lambda x: 5 * x)(np.ones(1))
    assert [path.exists() for path in entries] == [True, True, False, False, False]
    assert all(path.exists() for path in (*others, link))
    monkeypatch.setenv("SHEM_CACHE_MB", "1 GB")
    with pytest.raises(shem.ShemError, match="SHEM_CACHE_MB must be a whole number"):
        shem.configure(cache=tmp_path)


def test_jobs_may_tidy_at_once_and_a_read_only_cache_stays_as_it_is(tmp_path, monkeypatch):
    entries = old_entries(tmp_path, 200, 100)
    with monkeypatch.context() as patch:
        patch.setattr("os.access", lambda *_: False)  # permissions do not bind root
        tidy_compiled(tmp_path, 0)
    assert set(tmp_path.iterdir()) == set(entries)
    limit = 10 * entries[0].stat().st_size
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(tidy_compiled, [tmp_path] * 4, [limit] * 4))
    assert set(tmp_path.glob("*-cache")) == set(entries[:10])
