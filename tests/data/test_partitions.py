import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import tomli_w

from p2p_agent.data.dataset import Dataset, load, pin
from p2p_agent.data.settings import BINARY, REGRESSION, DataSettings, Task
from p2p_agent.errors import InputError
from p2p_agent.files.toml import validate
from tests.data.samples import load_content, write

AGENTS = [1, 2, 5]
TABLE = "row,site,label\n" + "".join(f"{row},{row % 3 * 5 + 2},{row % 2}\n" for row in range(60))
SITES = {
    1: "a,b,c,label\n0.1,7,x,no\n0.7,,x,no\n",
    2: "Label;C;B;A\nyes;y;3;0,3\n",
    5: "a,b,c,label\n1.3,2,z,no\n0.9,1,X,yes\n",
}


def rows_of(data: Dataset, agent: int) -> list[list[float]]:
    assert data.shards
    rows: list[list[float]] = np.c_[data.features, data.targets][data.shards[agent]].tolist()
    return rows


def sites(**keys: Any) -> DataSettings:
    for agent, content in SITES.items():
        write(f"sites/{agent}.csv", content)
    keys = {"categorical": ["c"], "missing": "mean", "scaling": "standard"} | keys
    return DataSettings(data="sites/{agent}.csv", partition="files", **keys)


@pytest.mark.parametrize("task", [BINARY, REGRESSION])
@pytest.mark.parametrize("partition", ["iid", "dirichlet", "column"])
def test_each_row_has_one_owner_whoever_is_hosted(partition: Any, task: Task) -> None:
    settings = DataSettings(data=write("a", TABLE), partition=partition, partition_column="site")
    together = load(settings, task, AGENTS, AGENTS, seed=3)
    assert sorted(row[0] for agent in AGENTS for row in rows_of(together, agent)) == list(range(60))
    for agent in AGENTS:
        assert rows_of(load(settings, task, AGENTS, [agent], 3), agent) == rows_of(together, agent)


def test_iid_shards_are_even_and_follow_the_seed() -> None:
    settings = DataSettings(data=write("a", TABLE), partition="iid")
    one, other = (rows_of(load(settings, BINARY, AGENTS, [2], seed), 2) for seed in (0, 1))
    assert len(one) == len(other) == 20 and one != other


@pytest.mark.parametrize(("concentration", "classes_held"), [(1e-4, 1), (1e4, 2)])
def test_concentration_sets_the_skew(concentration: float, classes_held: int) -> None:
    agents = range(10)
    data = load_content(TABLE, agents=agents, partition="dirichlet", concentration=concentration)
    held = [len({row[-1] for row in rows_of(data, agent)}) for agent in agents]
    assert min(held) >= 1 and np.median(held) == classes_held


def test_a_column_deals_its_values_in_order_and_is_not_a_feature() -> None:
    data = load_content(TABLE, agents=AGENTS, partition="column", partition_column="Site")
    assert data.features.shape[1] == 1
    assert [{row[0] % 3 for row in rows_of(data, agent)} for agent in AGENTS] == [{0}, {1}, {2}]


@pytest.mark.parametrize(
    ("count", "keys", "message"),
    [
        (61, {"partition": "iid"}, "60 rows are too few"),
        (4, {"partition": "column", "partition_column": "site"}, "3 distinct values"),
        (2, {"partition": "files"}, "a file for each agent"),
    ],
)
def test_no_agent_is_left_without_rows(count: int, keys: dict[str, Any], message: str) -> None:
    with pytest.raises(InputError, match=message):
        load_content(TABLE, agents=range(count), **keys)


@pytest.mark.parametrize("scaling", ["standard", "unit-norm"])
def test_an_agent_with_only_its_own_file_preprocesses_like_the_rest(scaling: str) -> None:
    together = load(sites(scaling=scaling), BINARY, AGENTS, AGENTS, 0)
    text = tomli_w.dumps(pin(sites(scaling=scaling), BINARY, AGENTS).model_dump(exclude_none=True))
    pinned = validate(DataSettings, tomllib.loads(text), Path("elsewhere/peers.toml"))
    for agent in AGENTS:
        own = Path(f"sites/{agent}.csv").rename("mine.csv")
        alone = load(pinned.changed(data=str(own)), BINARY, AGENTS, [agent], 0)
        assert (alone.recipe, rows_of(alone, agent)) == (together.recipe, rows_of(together, agent))
    assert pin(pinned, BINARY, AGENTS) == pinned  # though the files are gone


def test_libsvm_files_agree_on_their_width() -> None:
    for agent, content in {0: "1 1:1", 1: "-1 3:1"}.items():
        write(f"{agent}.svm", content)
    settings = DataSettings(data="{agent}.svm", partition="files", classes=[-1, 1])
    with pytest.raises(InputError, match=r"pinned\.features"):
        load(settings, BINARY, [0, 1], [0], 0)
    data = load(pin(settings, BINARY, [0, 1]), BINARY, [0, 1], [0], 0)
    assert rows_of(data, 0) == [[1, 0, 0, 1]]


def test_missing_constants_are_named() -> None:
    with pytest.raises(InputError, match=r"classes and pinned\.categories and pinned\.means"):
        load(sites(), BINARY, AGENTS, [1], 0)


def test_a_category_that_was_not_pinned_is_refused() -> None:
    pinned = pin(sites(), BINARY, AGENTS)
    write("sites/1.csv", "a,b,c,label\n1,2,new,no")
    with pytest.raises(InputError, match="row 2, column 'c': the category 'new'"):
        load(pinned, BINARY, AGENTS, [1], 0)


@pytest.mark.parametrize(
    "keys", [{"intercept": True}, {"scaling": "pixels"}, {"classes": [1, 0]}, {"ignore": ["site"]}]
)
def test_the_recipe_tells_preprocessing_apart(keys: dict[str, Any]) -> None:
    assert load_content(TABLE, **keys).recipe != load_content(TABLE).recipe


def test_a_node_needs_only_the_files_of_its_agents() -> None:
    needed = [Path("sites/2.csv").absolute(), Path("test.csv").absolute()]
    assert sites(test_data="test.csv").files([2]) == needed
    assert DataSettings(data="cifar-10").files(AGENTS) == []
