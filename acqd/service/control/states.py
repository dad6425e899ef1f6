"""The daemon's one state machine."""

from collections.abc import Callable

from acqd.errors import AcqdError
from acqd.protocol.records import State


class WrongStateError(AcqdError):
    """A command came at the wrong time. Nothing has changed."""


TRANSITIONS = {
    State.IDLE: {State.ARMING},
    State.ARMING: {State.RUNNING, State.TUNING, State.STOPPING, State.IDLE, State.FAULT},
    State.TUNING: {State.ARMING, State.STOPPING},
    State.RUNNING: {State.STOPPING},
    State.STOPPING: {State.IDLE, State.FAULT},
    State.FAULT: {State.ARMING},
}


class StateMachine:
    def __init__(self, on_change: Callable[[], None]) -> None:
        self.state = State.IDLE
        self.reason = ""
        self._on_change = on_change

    def require(self, command: str, *allowed: State) -> None:
        if self.state not in allowed:
            advice = f" ({self.reason}); reset it first" if self.state is State.FAULT else ""
            raise WrongStateError(f"cannot {command} while the state is {self.state}{advice}")

    def refuse_in_fault(self, command: str) -> None:
        self.require(command, *(state for state in State if state is not State.FAULT))

    def move(self, state: State, reason: str = "") -> None:
        """Moving to the present state only changes the reason."""
        if state is not self.state and state not in TRANSITIONS[self.state]:
            raise RuntimeError(f"there is no transition from {self.state} to {state}")
        if (state, reason) != (self.state, self.reason):
            self.state, self.reason = state, reason
            self._on_change()
