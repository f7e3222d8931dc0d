"""From a `[problem]` table to its problem."""

from p2p_agent.problems.field.kind import FieldSettings
from p2p_agent.problems.oracle import Block, Problem, Tampering
from p2p_agent.problems.synthetic.oracle import quadratic, sensing
from p2p_agent.settings.problems import (
    AnyProblem,
    LearningSettings,
    PythonSettings,
    QuadraticSettings,
    SensingSettings,
    TorchSettings,
)

INTACT = Tampering()


def make_problem(settings: AnyProblem, block: Block, tampering: Tampering = INTACT) -> Problem:
    # A node imports only the problem that it runs.
    match settings:
        case SensingSettings():
            return sensing(settings, block, tampering)
        case QuadraticSettings():
            return quadratic(settings, block, tampering)
        case TorchSettings():
            from p2p_agent.problems.torch.oracle import Neural

            return Neural(settings, block, tampering)
        case LearningSettings():
            from p2p_agent.problems.glm.oracle import Learning

            return Learning(settings, block, tampering)
        case FieldSettings():
            from p2p_agent.problems.field.oracle import Field

            return Field(settings, block)
        case PythonSettings():
            from p2p_agent.user_code.functions import UserProblem

            return UserProblem(settings, block)
