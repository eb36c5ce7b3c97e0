"""The memory guard, on trees laid out as Linux lays out its cgroups."""

import psutil
import pytest

from ppl_pos.runtime.memory import _memory

V2 = "35 24 0:30 {} /sys/fs/cgroup rw,nosuid shared:9 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "33 32 0:30 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
    "36 32 0:33 {} /sys/fs/cgroup/memory rw master:7 - cgroup cgroup rw,memory\n"
    "42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
)
UNLIMITED = 9223372036854771712

TREES = {
    "slurm, v2": (
        "0::/slurm/job_7/step_0/task_0\n",
        V2.format("/"),
        {
            "slurm/memory.max": 9000,
            "slurm/job_7/memory.max": 4000,
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/job_8/memory.max": 1000,
        },
    ),
    "slurm, v1": (
        "4:memory:/slurm/job_7/step_0\n2:cpu,cpuacct:/other\n0::/\n",
        V1.format("/"),
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/job_7/memory.limit_in_bytes": 4000,
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED,
            "memory/other/memory.limit_in_bytes": 1000,
        },
    ),
    "container, v2": ("0::/\n", V2.format("/"), {"memory.max": 4000}),
    "container, v1": (
        "4:memory:/docker/abc\n",
        V1.format("/docker/abc"),
        {"memory/memory.limit_in_bytes": 4000},
    ),
    "job in a container, v1": (
        "4:memory:/docker/abc/job:1\n",
        V1.format("/docker/abc"),
        {"memory/memory.limit_in_bytes": 9000, "memory/job:1/memory.limit_in_bytes": 4000},
    ),
}


@pytest.mark.parametrize("name", TREES)
def test_the_tightest_limit_above_the_process_holds(name, tmp_path):
    groups, mounts, limits = TREES[name]
    files = {f"sys/fs/cgroup/{path}": f"{limit}\n" for path, limit in limits.items()}
    for path, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert _memory(tmp_path) == 4000


def test_without_cgroups_it_is_the_machines_memory(tmp_path):
    assert _memory(tmp_path) == psutil.virtual_memory().total
