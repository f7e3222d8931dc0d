"""The standing network of examples/network, against a real Docker engine."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests.harness import ROOT, wait_for
from tests.launchers import stand_in, test_compose

pytestmark = [pytest.mark.deploy, pytest.mark.timeout(1500)]
clone, environment, project = test_compose.clone, test_compose.environment, test_compose.project

FORMULA = "died ~ arm + age + sex"
HOSPITALS, LISTENERS = ["ashford", "bexley", "exeter"], ["north", "south"]
_DIAL = """\
import socket, sys
try:
    socket.create_connection((sys.argv[1], 7700), 2).close()
    print("open")
except ConnectionRefusedError:
    print("closed")
except OSError:
    print("unreachable")
"""


def pooled():
    rows = pd.read_csv(ROOT / "examples/trial.csv")
    rows = rows[rows.hospital.str.lower().isin(HOSPITALS)]
    return smf.logit(FORMULA, rows.assign(died=rows.died.map({"no": 0, "yes": 1}))).fit(disp=False)


def test_hospitals_that_cannot_reach_each_other_get_the_pooled_table(project, clone):
    folder, expected = clone / "examples/network", pooled()
    network = project(folder, stand_in.compose_v2())

    def inside(service, *words):
        return network("exec", "-T", service, *words)

    def members(service):
        """Each one's state and key."""
        lines = inside(service, "p2p-site", "members", "home").splitlines()
        return {name.lower(): (state, key) for name, state, key, *_ in map(str.split, lines)}

    def up(service):
        return {name for name, (state, _) in members(service).items() if state == "up"}

    def dial(service, host, on):
        address = network.container(host)["NetworkSettings"]["Networks"][f"{network.name}_{on}"]
        return inside(service, "python3", "-c", _DIAL, address["IPAddress"])

    def check_fit(service):
        said = inside(service, "p2p-orchestrator", "fit", FORMULA, "--home", "home")
        assert f"n = {expected.nobs:.0f} at 3 sites" in said
        written = inside(service, "sh", "-c", "cat runs/*/coefficients.csv")
        table = pd.read_csv(io.StringIO(written), index_col="term").loc[expected.params.index]
        np.testing.assert_allclose(table.estimate, expected.params, rtol=1e-6)
        np.testing.assert_allclose(table.std_error, expected.bse, rtol=1e-6)

    network("up", "--detach", "--wait")
    check_fit("ashford")
    wait_for(lambda: up("ashford") == {*HOSPITALS, *LISTENERS})
    founded = members("ashford")

    assert dial("ashford", "north", on="ashford") == "open"
    assert dial("north", "bexley", on="bexley") == "closed"  # so a host in reach would show
    assert dial("ashford", "bexley", on="bexley") == "unreachable"
    for name in HOSPITALS + LISTENERS:
        container = network.container(name)
        files = {m["Source"] for m in container["Mounts"] if m["Source"].endswith(".csv")}
        assert files == ({f"{folder}/{name}.csv"} if name in HOSPITALS else set())
        assert not container["HostConfig"]["PortBindings"]
    for name in HOSPITALS:
        sockets = map(str.split, inside(name, "cat", "/proc/net/tcp").splitlines())
        listening = {place.partition(":")[0] for _, place, _, state, *_ in sockets if state == "0A"}
        assert listening <= {"0B00007F"}  # 127.0.0.11, the engine's name server

    network.down()
    network("up", "--detach", "--wait", "--no-build")
    wait_for(lambda: members("bexley") == founded)
    network("stop", "north")
    wait_for(lambda: up("bexley") == {*HOSPITALS, "south"})
    check_fit("bexley")

    network("restart", "--no-deps", "exeter")  # while the member that invited it is down
    wait_for(lambda: network.container("exeter")["State"]["Health"]["Status"] == "healthy")
    wait_for(lambda: up("exeter") == {*HOSPITALS, "south"})
    for name in HOSPITALS + LISTENERS:
        assert network.container(name)["RestartCount"] == 0
    assert "Traceback" not in network("logs")
