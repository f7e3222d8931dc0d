"""Five owners on five hosts, of which three cannot be dialed, from nothing to the table."""

import os
import sys
import time
from pathlib import Path

import pytest

from benchmarks.studies.made_up import FORMULAS
from tests.harness import ROOT, wait_for, wait_for_round
from tests.launchers.commands import sh
from tests.launchers.namespaces import Lab, ipv4
from tests.site.asking import FORMULA, FRAME, is_pooled_table, used

FIREWALL = """table inet hospital { chain in { type filter hook input priority 0; policy drop;
    ct state established accept; iif lo accept; }; }"""
CUT = "table inet cut { chain out { type filter hook output priority 0; policy drop; }; }"


def installed(source, folder):
    if source == "checkout":
        return Path(sys.executable).parent
    sh(sys.executable, "-m", "build", "--wheel", "--outdir", folder / "dist", ROOT)
    sh(sys.executable, "-m", "venv", folder / "env")
    sh(folder / "env/bin/pip", "install", "--quiet", *(folder / "dist").glob("*.whl"))
    return folder / "env/bin"


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "source",
    [
        pytest.param("checkout", marks=pytest.mark.deploy),
        pytest.param("wheel", marks=[pytest.mark.slow, pytest.mark.long]),
    ],
)
def test_five_owners(tmp_path, source):
    path, names = f"{installed(source, tmp_path)}:{os.defpath}:/usr/sbin", sorted({*FRAME.site})

    def start(host, *words):
        return lab.start(host, *words, cwd=tmp_path / names[host], PATH=path)

    def fit(out, formula, *more):
        return start(4, "p2p-orchestrator", "fit", formula, "--home", "home", "--out", out, *more)

    with Lab(tmp_path) as lab:
        lab.build(5)
        for host, (name, rows) in enumerate(FRAME.groupby("site")):
            (tmp_path / name).mkdir()
            rows.drop(columns="site").to_csv(tmp_path / name / "rows.csv", index=False)
            own = ["--data", "rows.csv", *["--listen", f"tcp://host-{host}.test:7700"] * (host < 2)]
            if host >= 2:
                lab.nft(host, FIREWALL)
            if host:
                line = start(0, "p2p-site", "invite", "home", "--name", name).finish().strip()
                start(host, "p2p-site", "join", "home", line, *own).finish()
            else:
                start(0, "p2p-site", "create", "home", "--name", name, *own).finish()
            start(host, "p2p-site", "serve", "home")

        asker = tmp_path / names[4]
        fit("first", FORMULA).finish()
        assert used(asker / "first") == {*names} and is_pooled_table(asker / "first")

        second = fit("second", FORMULAS["cox"], "--set", "network.min_round_s=0.35")
        wait_for_round(asker / "second", 5)
        lab.nft(2, CUT)
        lab.ip(3, "address", "del", f"{ipv4(3)}/24", "dev", "eth0")  # a new lease
        lab.ip(3, "address", "add", f"{ipv4(30)}/24", "dev", "eth0")
        cut_at = time.monotonic()
        wait_for(lambda: "look at this side" in start(2, "p2p-site", "members", "home").finish())
        time.sleep(max(0, cut_at + 30 - time.monotonic()))
        lab.nft(2, "delete table inet cut")
        second.finish()
        assert used(asker / "second") == {*names}
        assert is_pooled_table(asker / "second", formula=FORMULAS["cox"], family="cox")
        assert "Linked to h00 again" in start(2, "p2p-site", "log", "home").finish()
