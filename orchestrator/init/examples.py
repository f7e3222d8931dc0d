"""The example topology files: inside the package in a wheel, beside it in a checkout."""

from pathlib import Path

from p2p_agent.errors import InputError
from p2p_agent.quoting import suggest


def examples() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    folder = (
        package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
    )
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def example(name: str) -> Path:
    known = examples()
    if (name := name.removesuffix(".toml")) not in known:
        raise InputError(f"there is no example {name!r}; {suggest(name, known)}")
    return known[name]
