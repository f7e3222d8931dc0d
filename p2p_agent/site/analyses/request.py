"""From a request to a run's settings, or to why the policy forbids it.

A `Refusal` goes back to the asker, so it quotes only the request and what the policy offers.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from p2p_agent import input_warnings
from p2p_agent.algorithms.settings import ClipVrgSettings
from p2p_agent.data.rows import fold
from p2p_agent.data.sources import identity
from p2p_agent.errors import InputError, Refusal
from p2p_agent.files.schema import Scope
from p2p_agent.files.toml import validate
from p2p_agent.privacy.settings import Privacy
from p2p_agent.problems.catalog import Study
from p2p_agent.problems.kind import CODE_KEYS, Kind
from p2p_agent.quoting import in_words, listing, nearest
from p2p_agent.settings.peers import Peers
from p2p_agent.settings.run import RunSettings
from p2p_agent.site.links.messages import Begun
from p2p_agent.site.policy import OWN_KEYS, Policy
from p2p_agent.user_code.references import short_reference

SITE_KEYS = (*OWN_KEYS, "offered", "partition", "partition_column", "concentration")
"""Of `[problem]`: which rows a site has, and how its file is written."""
STARTUP_S = 20.0  # every site has said that it is ready
MIN_SILENCE_S = 3.0  # or a request could make sites drop out, and sums be asked again
MIN_ROUNDS = 30
_HARMLESS = {"quarantine", "sites", "local_steps"}  # of `[algorithm]`
_PATH_KEYS = ("data", "test_data", "start")
_PINNED_OF_SITES = ("rows", "sites", "flaws")
_SOURCE = Path("the request")


def vetted(request: str, policy: Policy) -> RunSettings:
    """Any `InputError` but a `Refusal` is of the site's own files."""
    try:
        content, is_open = _content(request)
        content["problem"] = _with_listed_code(content["problem"], policy)
        settings = validate(RunSettings, content, _SOURCE)
        _check_problem(settings.problem, policy)
        privacy = _thresholds(settings.privacy, policy.privacy)
        settings = settings.changed(privacy=privacy)
        settings.check_use(privacy.min_sites)  # how many take part is known only later
        _check_rounds(settings, policy)
    except InputError as error:
        raise Refusal(str(error).removeprefix(f"{_SOURCE}: ")) from None
    problem, own = content["problem"], dict(policy.problem)
    if problem.get("dataset"):  # a listed module brings the rows
        own = {key: own[key] for key in own.keys() & settings.problem.keys_in(Scope.FREE)}
    elif policy.data is None:
        raise Refusal("it has no file of rows")
    else:
        own |= {"data": policy.data, "partition": "files", "offered": policy.columns}
    problem |= {key: own[key] for key in own.keys() & type(settings.problem).model_fields}
    local = validate(type(settings.problem), problem, Path("site.toml"))
    for path in local.files([0]):
        identity(path)  # it is there, and can be read
    return settings.changed(problem=_with_family(local) if is_open else local)


def _content(request: str) -> tuple[dict[str, Any], bool]:
    """Also whether it leaves a study's family open. Nothing in it has touched a file so far."""
    try:
        content = json.loads(request)
        problem = content["problem"] = {**content["problem"]}
    except (ValueError, LookupError, TypeError, RecursionError):
        raise Refusal("the request cannot be read") from None
    if content.get("attacks"):
        raise Refusal("the request has attacks, which are for rehearsals on one machine")
    if paths := [f"problem.{key}" for key in _PATH_KEYS if key in problem]:
        raise Refusal(
            f"the request names a path ({in_words(paths)}); remove it, as each site reads"
            " only its own file"
        )
    pinned = problem["pinned"] if isinstance(problem.get("pinned"), dict) else {}
    own = [key for key in SITE_KEYS if key in problem]
    if own := own + [f"pinned.{key}" for key in _PINNED_OF_SITES if key in pinned]:
        raise Refusal(f"problem.{own[0]} is for each site to set, and not for a request")
    if family := open_family(problem):
        problem["kind"] = family
    return content, bool(family)


def open_family(problem: Mapping[str, Any]) -> str:
    """If a study leaves its family to the sites, one to check it with until they have said."""
    is_open = "formula" in problem and "kind" not in problem
    return next(iter(Study.kinds_by_title.values())) * is_open


def _with_listed_code(problem: Mapping[str, Any], policy: Policy) -> dict[str, Any]:
    listed = {short_reference(reference): reference for reference in policy.modules}
    named = {key: problem[key] for key in CODE_KEYS if ":" in str(problem.get(key, ""))}
    for key, reference in named.items():
        if not isinstance(reference, str) or reference not in listed:
            raise Refusal(
                f"the request names code (problem.{key} = {reference!r:.100}) that the site's owner"
                " has not listed under modules"
            )
    if not _is_plain(problem.get("options", {})):
        raise Refusal("problem.options may hold only numbers and truths, as text could name a path")
    return {**problem} | {key: listed[reference] for key, reference in named.items()}


def _is_plain(value: object, depth: int = 0) -> bool:
    if isinstance(value, dict | list) and depth < 5:
        items = value.values() if isinstance(value, dict) else value
        return all(_is_plain(item, depth + 1) for item in items)
    return isinstance(value, int | float)


def _check_problem(problem: Kind, policy: Policy) -> None:
    """Whatever keys a kind has, it must be left with no path, and no code but the listed."""
    if problem.paths or problem.start or {*problem.code.values()} - {*policy.modules}:
        raise Refusal("the request names a path or code")
    if policy.columns is None:
        return
    offered = {fold(name): name for name in policy.columns}
    for column in problem.named_columns:
        if isinstance(column, int):
            raise Refusal("the request must give columns by name, as their places differ by site")
        if fold(column) not in offered:
            near = nearest(fold(column), [*offered])
            hint = (
                f"did you mean {offered[near]!r}"
                if near
                else f"it offers {listing(policy.columns)}"
            )
            raise Refusal(f"it does not offer the column {column!r:.80} ({hint}{'?' * bool(near)})")


def _check_rounds(settings: RunSettings, policy: Policy) -> None:
    """A model that has taken one step, or steps on a few rows, can be a patient's row."""
    problem, algorithm = settings.problem, settings.algorithm
    if policy.tuning or not problem.learns:
        return
    usual = type(problem).model_fields["batch"].default
    causes = {
        f"fewer than {MIN_ROUNDS} rounds": settings.rounds < MIN_ROUNDS,
        f"a batch under {usual}": problem.model_dump()["batch"] < usual,
        "a learning_rate of its own": bool(getattr(problem, "learning_rate", None)),
        "an [algorithm] of its own": algorithm.model_dump(exclude=_HARMLESS)
        != ClipVrgSettings().model_dump(exclude=_HARMLESS),
    }
    if found := [cause for cause, holds in causes.items() if holds]:
        raise Refusal(
            f"the request has {' and '.join(found)}, which could show single rows; that needs its"
            " owner's tuning = true"
        )


def _thresholds(asked: Privacy | None, own: Privacy) -> Privacy:
    """A request may only raise them."""
    given = asked.model_dump(exclude_unset=True) if asked else {}
    for key, value in given.items():
        if value < (least := getattr(own, key)):
            raise Refusal(f"the request has privacy.{key} = {value}, weaker than its own {least}")
    return own.changed(**given)


def _with_family(study: Any) -> Any:
    with input_warnings.held_back():  # they are said once it takes part
        study.read_ahead()
    try:
        return study.changed(kind=study.evident_kind() or study.likely_kind())
    except InputError:  # its message would quote the least and the greatest value
        families = ", ".join(Study.kinds_by_title)
        raise Refusal(f"it cannot tell the family; give --family, one of {families}") from None


def peers_of(settings: RunSettings, begun: Begun) -> Peers:
    """The same at every site and at the asker. Each node reaches all others, through `serve`."""
    agents = range(len(begun.sites))
    entries = [
        {"id": agent, "address": f"ipc:///member-{agent}", "public_key": site.key}
        | {"name": site.name, "absent": site.absent, "neighbors": [a for a in agents if a != agent]}
        for agent, site in enumerate(begun.sites)
    ]
    silence_s = max(settings.network.silence_timeout_s, MIN_SILENCE_S)
    network = settings.network.changed(startup_timeout_s=STARTUP_S, silence_timeout_s=silence_s)
    last_only = settings.rounds  # an early model would tell the asker of a few rows
    own = {"network": network, "run_id": begun.id, "peers": entries, "sample_every": last_only}
    return validate(Peers, dict(settings) | own, _SOURCE)
