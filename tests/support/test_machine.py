"""The limits of containers and batch systems, on a pretended node of 64 cores."""

import os

import pytest

from baseband_ipfb.runtime.threads import Budget, Footprint, allowance
from baseband_ipfb.support import machine

GIB = 1 << 30


@pytest.fixture
def node(tmp_path, monkeypatch):
    def forget():
        for cached in (machine._quotas, machine._memory_limits, allowance):
            cached.cache_clear()

    def configure(files, membership="0::/", **variables):
        for name, text in (files | {"self": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", value)
        forget()

    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "self")
    yield configure
    forget()


def version1(folder, quota, memory):
    return {
        f"cpu/{folder}cpu.cfs_quota_us": quota,
        f"cpu/{folder}cpu.cfs_period_us": 100000,
        f"memory/{folder}memory.limit_in_bytes": memory,
    }


V1 = "4:memory:/job/1\n3:cpu,cpuacct:/job/1\n0::/"
NESTED = {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}
NESTED |= {"job/memory.max": 2 * GIB, "job/step/memory.high": GIB}


@pytest.mark.parametrize(
    ("files", "membership", "cores", "memory"),
    [
        ({}, "", 64, None),
        ({"cpu.max": "max 100000", "memory.max": "max"}, "0::/", 64, None),
        ({"cpu.max": "50000 100000", "memory.max": GIB}, "0::/", 1, GIB),
        ({"cpu.max": "9900000 100000"}, "0::/", 64, None),
        (NESTED, "0::/job/step", 3, GIB),
        (version1("job/1/", 400000, GIB), V1, 4, GIB),
        (version1("", 200000, GIB), V1, 2, GIB),  # As Docker mounts it.
        (version1("", -1, 2**63 - 4096), V1, 64, None),
    ],
)
def test_control_groups(node, files, membership, cores, memory):
    node(files, membership)
    assert (Budget.from_user(None).workers, machine.memory()) == (cores, memory)


@pytest.mark.parametrize(
    ("variables", "cores", "memory"),
    [
        (
            {"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "16", "MEM_PER_CPU": "512"},
            4,
            2 * GIB,
        ),
        ({"CPUS_ON_NODE": "16", "MEM_PER_NODE": "1024"}, 16, GIB),
        ({"CPUS_ON_NODE": "128", "MEM_PER_NODE": "0"}, 64, None),
    ],
)
def test_slurm(node, variables, cores, memory):
    node({}, **variables)
    assert (machine.cores(), machine.memory()) == (cores, memory)


def test_blocks_fit_the_limit_and_the_user_overrules_it(node):
    node({"memory.max": GIB})
    footprint = Footprint(GIB // 16, GIB // 32)
    blocks, threads, kept = allowance(footprint, Budget.from_user(None).here())
    assert blocks > 1
    assert kept * footprint.block + blocks * threads * footprint.work < 0.7 * GIB
    assert Budget.from_user(80, 4 * GIB).here() == (80, 4 * GIB)


def test_threads_share_a_block_that_takes_nearly_all_of_the_default(node):
    node({})
    usual = max(8, machine.cores()) * GIB // 8
    footprint = Footprint(7 * usual // 8, usual // 5, 2)
    assert allowance(footprint, Budget(2)) == (1, 2, 1)
    assert allowance(footprint, Budget(2, usual)) == (1, 1, 1)
