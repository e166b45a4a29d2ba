"""The one budget. It keeps a fit from ever taking much longer than plain Stan would."""

from dataclasses import dataclass

from aestan.common import meter

UNNOTICED = 1.0  # seconds that nobody minds, beside those for imports, checks and the file


@dataclass(frozen=True)
class Budget:
    """All figures are predicted seconds, as the meter counts them."""

    plain_seconds: float  # for a whole run of plain Stan
    has_stan_failed: bool = False  # then there is no passing run to be slower than

    @property
    def total(self) -> float:
        if self.has_stan_failed:
            return 1.75 * self.plain_seconds + 5 * UNNOTICED
        return 1.5 * self.plain_seconds + 3 * UNNOTICED

    @property
    def left(self) -> float:
        return self.total - meter.spent()

    @property
    def left_for_learning(self) -> float:
        """The other half is kept for the home chains to finish, or for a run in what is learned."""
        return self.total / 2 - meter.spent()


def for_a_check() -> float:
    """Return what one search for mass beyond the draws may take: a share of the work so far."""
    return UNNOTICED / 3 + meter.spent() / 8
