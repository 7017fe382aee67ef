"""When the root calls a check. Its own residuals are only a hint: the check decides."""

import math

from p2padmm.protocol.rules import Rule

# A fit that may have no optimum is checked at this round whatever its residuals. So is any fit once a
# check has failed, and then at each doubling of the rounds.
_FIRST_ROUTINE_CHECK = 512


class ResidualTrigger:
    """Due once the root's relative residual is under a threshold, which each failed check lowers."""

    def __init__(self, rule: Rule, tolerance: float, *, routine: bool) -> None:
        self._rule, self._tolerance = rule, tolerance
        self._threshold = tolerance / 10
        self._earliest, self._latest = 1, _FIRST_ROUTINE_CHECK if routine else math.inf
        self._residual = math.inf

    def __call__(self, done: int) -> bool:
        if done < self._earliest:
            return False
        # Long runs look less often, since the root's work holds every agent up.
        self._earliest = done + 1 + done // 64
        moved, apart = self._rule.residuals()
        size = float(self._rule.x.dot(self._rule.x))
        self._residual = math.sqrt((moved + apart) / size) if size else math.inf if moved + apart else 0.0
        return self._residual <= self._threshold or done >= self._latest

    def missed(self, done: int, error: float) -> None:
        """The check after round `done` found this error."""
        if math.isfinite(self._residual):
            self._threshold = self._residual * min(0.5, self._tolerance / (2 * error))
        self._earliest = done + 1 + (done // 8 if self._residual else done)
        self._latest = max(_FIRST_ROUTINE_CHECK, 2 * done)
