from tests.experiments.conftest import cli

__all__ = ["cli"]
