"""How many rounds a second a run makes."""

from collections import deque

_WINDOW = 5.0  # Seconds over which the pace is averaged, unless rounds are slower than that.
_SPACING = 0.1


class Pace:
    """The furthest round that any agent has reached, and when it reached the last few."""

    def __init__(self) -> None:
        self.round = 0
        self._marks: deque[tuple[float, int]] = deque()

    def reach(self, round: int, now: float) -> None:
        if round <= self.round:
            return
        self.round = round
        if not self._marks or now - self._marks[-1][0] >= _SPACING:
            self._marks.append((now, round))
        while len(self._marks) > 3 and now - self._marks[0][0] > _WINDOW:
            self._marks.popleft()

    def rounds_per_second(self, now: float) -> float | None:
        """The recent pace: None before it can be told, and 0 while the run stands still."""
        if len(self._marks) < 2:
            return None
        (start, first), (end, last) = self._marks[0], self._marks[-1]
        usual_gap = (end - start) / (len(self._marks) - 1)
        return 0.0 if now - end > max(_WINDOW / 2, 3 * usual_gap) else (last - first) / (end - start)
