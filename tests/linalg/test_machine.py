import pytest

from ndre.linalg.machine import cgroup_limits


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::", "", "memory.max"), ("4:cpu,memory:", "memory", "memory.limit_in_bytes")],
)
def test_a_jobs_own_limit_counts_wherever_it_is_set(line, folder, name, tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"9:pids:/other\n{line}/slurm/job_7/step_0\n")
    for group, limit in {
        "slurm/job_7/step_0": "max",
        "slurm/job_7": "500",
        "slurm/job_8": "1",
    }.items():
        (path := tmp_path / "sys/fs/cgroup" / folder / group).mkdir(parents=True, exist_ok=True)
        (path / name).write_text(limit + "\n")
    assert cgroup_limits(tmp_path) == [500]


def test_no_control_groups(tmp_path):
    assert cgroup_limits(tmp_path) == []
