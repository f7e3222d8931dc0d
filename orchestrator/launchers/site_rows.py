"""Before a deployment: give each agent a file with its own sites' rows, and say what is shared."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from orchestrator.launchers.user_files import kept_apart
from orchestrator.topology.network import Network, code_files
from p2p_agent import input_warnings
from p2p_agent.arrays import Floats
from p2p_agent.data import formats
from p2p_agent.data.dataset import Dataset, load, pin
from p2p_agent.data.formats import excerpts, typed
from p2p_agent.data.prepare.site_column import site_numbers
from p2p_agent.data.rows import Column
from p2p_agent.data.screening.identifiers import identifying, tied_to_sites
from p2p_agent.data.settings import AGENT, DataSettings, FileSettings, Pinned
from p2p_agent.data.sites.profile import outline
from p2p_agent.data.sparse import dense
from p2p_agent.errors import InputError
from p2p_agent.problems.kind import Kind
from p2p_agent.problems.oracle import Block
from p2p_agent.quoting import listing
from p2p_agent.user_code.references import with_companions

if TYPE_CHECKING:
    from p2p_agent.problems.supervised.kind import RowsKind
    from p2p_agent.problems.tables import TableKind

_COMPARED_ROWS = 8  # of each agent


class Dealt(NamedTuple):
    network: Network
    notes: list[str]


def deal(network: Network, written: Kind, folder: Path) -> Dealt:
    """Split a table by its column of sites, into `folder`. `written` is the user's own table."""
    problem: Kind = network.topology.problem
    notes: list[str] = []
    with input_warnings.held_back():  # loading has said them
        if isinstance(problem, FileSettings) and problem.partition == "column":
            folder.mkdir(parents=True, exist_ok=True)
            split = _split_labelled if isinstance(problem, DataSettings) else _split_table
            problem, notes = split(network, folder)
        if network.topology.privacy is not None:
            problem = unpinned(problem, written)
        elif unpinned(problem, written) != problem and (names := _naming(network, problem)):
            problem = unpinned(problem, written)
            notes.append(
                f"{listing(names)} looks like names or ids, so peers.toml lists no categories. The"
                " nodes will tell them to each other, and the model will list them; move such a"
                " column from `categorical` to `ignore`."
            )
    return Dealt(replace(network, topology=network.topology.changed(problem=problem)), notes)


def unpinned(problem: Kind, written: Kind) -> Kind:
    """Without the constants that were worked out from the rows."""
    if not (isinstance(problem, DataSettings) and isinstance(written, DataSettings)):
        return problem
    pinned = written.pinned and written.pinned.changed(sites=None)
    return problem.changed(classes=written.classes, pinned=None if pinned == Pinned() else pinned)


def shared(network: Network, who: str) -> list[str]:
    """Say which rows go to every host or container. With [privacy], none may."""
    topology, agents = network.topology, list(network.graph)
    problem = topology.problem
    if len(agents) < 2:
        return []
    common = [path for path in problem.files(agents[:1]) if path in problem.files(agents[-1:])]
    if common and topology.privacy is not None:
        raise InputError(
            f"privacy: every {who} would get all rows of {common[0]}; give each site its own, with"
            f' partition = "column" or data = "sites/{AGENT}.csv", and holdout for test_data'
        )
    notes = [f"Every {who} gets all rows of {path}." for path in common]
    beside = {path for script in code_files(topology).values() for path in with_companions(script)}
    if named := sorted(path.name for path in beside if path.suffix != ".py"):
        notes.append(f"Every {who} gets the whole of {listing(named)}, which your code names.")
    return notes


def _pattern(folder: Path, data: str, suffix: str) -> str:
    return str(folder / f"{Path(data).name.partition('.')[0]}-{AGENT}{suffix}")


def _split_table(network: Network, folder: Path) -> tuple[Kind, list[str]]:
    problem = cast("TableKind", network.topology.problem)
    parts = problem.parts(Block(network.graph, list(network.graph), network.topology.seed))
    read = next(iter(parts.values())).table
    table = typed.table_of(problem.data, problem.columns, problem)
    numeric = {table.require(name) for name, column in read.columns.items() if not column.words}
    table, keys = excerpts.settled(table, sorted(numeric))
    # Where all columns are read, these would become variables.
    unread = {at for at, cells in enumerate(table.columns) if cells.flaw}
    unread |= {table.require(problem.partition_column or "")}
    unread -= {table.find(name) for name in [*read.columns, getattr(problem, "by", None) or ""]}
    data = _pattern(folder, problem.data, excerpts.suffix(table))
    for agent, part in parts.items():
        path = Path(data.replace(AGENT, str(agent)))
        excerpts.write_table(path, table, part.rows, unread if table.headed else ())
    return problem.changed(data=data, partition="files", partition_column=None, **keys), []


def _split_labelled(network: Network, folder: Path) -> tuple[Kind, list[str]]:
    problem = cast("RowsKind", network.topology.problem)
    agents, seed, source = list(network.graph), network.topology.seed, Path(problem.data)
    whole = load(problem, problem.task, agents, agents, seed)
    sites = [tally for tally in whole.tallies if tally.agent is not None]
    read, test = formats.read(source, problem, problem.task, training=True)
    owners = np.array([*(site.agent for site in sites), -1])
    owners = owners[site_numbers(read, [site.name for site in sites])]
    found = formats.open_data(source, problem, training=True)
    keys: dict[str, Any] = {"partition": "files", "pinned": whole.fitted}
    notes = []
    if len(sites) == len(agents):  # of several at one agent, each is screened and held out apart
        keys["partition_column"] = None
    if isinstance(found, tuple):
        data, test = _pattern(folder, problem.data, ".npz"), None if problem.holdout else test
        if test and network.topology.privacy is not None:
            raise InputError(f"privacy: every host would get all test rows of {source}")
        notes += [f"Every host gets all test rows of {source}."] * bool(test)
        for agent in agents:
            path = Path(data.replace(AGENT, str(agent)))
            excerpts.write_arrays(path, read, np.flatnonzero(owners == agent), test)
    else:
        assert read.lines is not None
        assert read.groups is not None
        numeric = [name for at, name in enumerate(read.columns or ()) if at not in read.categories]
        numeric += [read.labels.name] * (not problem.task.classes)
        table, dialect = excerpts.settled(found, [*map(found.names.index, numeric)])
        keys |= {} if problem.test_data else dialect  # which may be written in another way
        if "partition_column" in keys and read.groups is not read.labels:
            keys["ignore"] = [*(problem.ignore or ()), problem.partition_column]
        data = _pattern(folder, problem.data, excerpts.suffix(found))
        for agent in agents:
            rows = np.searchsorted(table.lines, read.lines[owners == agent])
            excerpts.write_table(Path(data.replace(AGENT, str(agent))), table, rows)
    apart = pin(problem.changed(data=data, **keys), problem.task, agents, seed)
    if not _alike(whole, load(apart, problem.task, agents, agents, seed)):
        notes.append(
            "In files of their own the sites' rows are screened or read otherwise, so the model"
            " will differ from that of a local run."
        )
    return apart, notes


def _alike(one: Dataset, other: Dataset) -> bool:
    def sample(data: Dataset) -> Floats:
        rows = np.concatenate([at[:_COMPARED_ROWS] for at in (data.shards or {}).values()])
        return np.column_stack([dense(data.features[rows]), data.targets[rows]])

    return one.counts == other.counts and np.array_equal(sample(one), sample(other))


def _naming(network: Network, problem: Kind) -> list[str]:
    """The categorical columns that look like names or ids."""
    if not (isinstance(problem, DataSettings) and problem.categorical and kept_apart(problem)):
        return []
    cells: dict[str, list[tuple[int, str]]] = {}
    for agent in network.graph:
        path = Path(problem.data.replace(AGENT, str(agent)))
        rows, _ = formats.read(path, problem, cast("RowsKind", problem).task, training=True)
        for name, counts in outline(rows).categories.items():
            own = cells.setdefault(name, [])
            own += [cell for word, count in counts.items() for cell in [(agent, word)] * count]
    return [name for name, own in cells.items() if own and _are_names(name, own)]


def _are_names(name: str, cells: list[tuple[int, str]]) -> bool:
    agents, written = zip(*cells, strict=True)
    words, codes = np.unique(written, return_inverse=True)
    column, sites = Column(name, codes.astype(float), words.tolist()), Column("", np.array(agents))
    return bool(identifying(column, np.arange(len(codes)))) or tied_to_sites(column, sites)
