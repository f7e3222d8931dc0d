"""From a topology to what the sites are asked. They, and not this, decide what is allowed."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from orchestrator.topology.file import read_content
from p2p_agent.data.settings import OWN
from p2p_agent.errors import InputError
from p2p_agent.files.toml import beside_file, validate
from p2p_agent.problems.kind import CODE_KEYS
from p2p_agent.quoting import in_words
from p2p_agent.settings.run import RunSettings
from p2p_agent.site.analyses.request import SITE_KEYS, open_family
from p2p_agent.site.home import Home
from p2p_agent.site.links.messages import MAX_REQUEST
from p2p_agent.user_code.references import short_reference


class Question:
    """`request` goes to the sites. `settings` are the same, with this machine's own code."""

    def __init__(
        self,
        source: Path | Mapping[str, Any],
        changes: Mapping[str, Any],
        home: Home,
        say: Callable[[str], object],
    ) -> None:
        self._content, self._source, self._text = read_content(source, changes)
        content = self._content
        idle = [key for key in ("graph", "baselines") if content.pop(key, None) is not None]
        if isinstance(problem := content.get("problem"), dict):
            if self._is_own(problem.get("data"), home):
                del problem["data"]
            idle += [f"problem.{key}" for key in SITE_KEYS if problem.pop(key, None) is not None]
        if idle:
            say(
                f"Not sent: {in_words(idle)}. The members are the sites, and each has its own file."
            )
        self.settings()  # a fault in the file need not travel
        named = {key: text for key, text in content["problem"].items() if isinstance(text, str)}
        short = {key: short_reference(named[key]) for key in named.keys() & CODE_KEYS}
        short |= {
            key: Path(named[key]).name for key in named.keys() & {"data", "test_data", "start"}
        }
        self.request = json.dumps(content | {"problem": content["problem"] | short}, default=str)
        if len(self.request) > MAX_REQUEST:
            raise InputError(f"{self._source}: a request is limited to {MAX_REQUEST:,} characters")

    def _is_own(self, data: object, home: Home) -> bool:
        """A topology that names the member's own file means each site's own."""
        here = isinstance(data, str) and beside_file(data, self._source.parent)
        return data == OWN or (bool(here) and here == home.policy().data)

    def settings(self, kind: str = "") -> RunSettings:
        """`kind` is what the sites have settled on."""
        content: dict[str, Any] = {"privacy": {}} | self._content
        if isinstance(problem := content.get("problem"), dict) and (family := open_family(problem)):
            content["problem"] = problem | {"kind": kind or family}
        return validate(RunSettings, content, self._source, self._text)
