"""A program of exchanges, joined to `Lockstep`. Real nodes and the fault simulator run this."""

import operator
from collections.abc import Callable
from typing import Any

from p2p_agent.errors import InputError, Refusal, RunError, TooFewSites
from p2p_agent.privacy.session import Talk
from p2p_agent.protocol.lockstep import Lockstep


class Conversation:
    """It starts the program anew in each epoch. The program must keep what it has done."""

    def __init__(
        self, lockstep: Lockstep, program: Callable[[], Talk[None]], clock: Callable[[], float]
    ) -> None:
        self.lockstep, self._program, self._clock = lockstep, program, clock
        self.over = False
        self.error: InputError | RunError | None = None

    @property
    def closed(self) -> bool:
        return self.over and self.lockstep.closed(self._clock())

    def advance(self, slowly: Callable[..., Any] = operator.call) -> bool:
        """Take a step if the others' texts are in. The program is called through `slowly`."""
        lockstep, now = self.lockstep, self._clock()
        if self.over or ((told := lockstep.take(now)) is None and not lockstep.broken(now)):
            return False
        if told is None:
            lockstep.restart()
            self._talk = self._program()
        try:
            _, own = slowly(self._talk.send, told)
        except StopIteration:
            self._end(None)
        except (InputError, RunError) as error:
            self._end(error)
        else:
            [text] = own.values()
            lockstep.post(text, self._clock())
        return True

    def _end(self, error: InputError | RunError | None) -> None:
        self.over, self.error = True, error
        shared = error is None or isinstance(error, Refusal | TooFewSites)
        self.lockstep.end(self._clock(), alone=not shared)
