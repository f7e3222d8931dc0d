import pytest

from p2p_agent.machine import cores, installed_bytes

SYSTEMD = {
    "proc/self/cgroup": "0::/work.slice/p2p.service\n",
    "sys/fs/cgroup/work.slice/memory.max": "5000000\n",
    "sys/fs/cgroup/work.slice/p2p.service/memory.max": "max\n",
    "sys/fs/cgroup/work.slice/cpu.max": "max 100000\n",
    "sys/fs/cgroup/work.slice/p2p.service/cpu.max": "50000 100000\n",
}
SLURM = {
    "proc/self/cgroup": "7:memory:/slurm/job_1/step_0\n3:cpu,cpuacct:/slurm/job_1\n",
    "sys/fs/cgroup/memory/slurm/job_1/memory.limit_in_bytes": "5000000\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    "sys/fs/cgroup/cpu,cpuacct/slurm/job_1/cpu.cfs_quota_us": "100000\n",
    "sys/fs/cgroup/cpu,cpuacct/slurm/job_1/cpu.cfs_period_us": "100000\n",
}


@pytest.mark.parametrize("files", [SYSTEMD, SLURM])
def test_the_tightest_limit_of_a_group_or_its_parents_holds(files, tmp_path):
    assert installed_bytes(tmp_path) > 5_000_000
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (installed_bytes(tmp_path), cores(tmp_path)) == (5_000_000, 1)
