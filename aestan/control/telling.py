"""The search, in words for the user who is waiting for it."""

from aestan.common import progress
from aestan.common.settings import Settings
from aestan.control.trial import Trial

# By the name of the learner.
_TRIED = {
    "axes": "rescaling and rotating",
    "basis": "undoing correlations by curvature",
    "effects": "whitening each group's effects",
    "earlier_layers": "the earlier fit's coordinates",
    "earlier_scales": "the earlier fit's scales",
    "general": "letting effects follow their scales",
    "plain": "rescaling and rotating alone",
    "shrinkage": "undoing the shrinkage prior's funnels",
    "spectrum": "undoing the strongest correlations",
    "trained": "a neural network",
    "warps": "warping skewed parameters",
}
_OTHER = "other coordinates"


def trying(learner: str) -> None:
    progress.doing(f"Trying: {_TRIED.get(learner, _OTHER)}")


def tried(learner: str, new: Trial, rival: Trial, settings: Settings, *, is_kept: bool) -> None:
    """`rival` is the trial that stood before."""
    trying(learner)
    if is_kept and new.is_settled:  # until then, the steps per draw foretell nothing
        progress.expect(settings.chains * settings.expected_transitions * new.walk.steps)
    if is_kept and not (new.is_settled or rival.is_settled or rival.window):
        return  # no news
    what, found = _TRIED.get(learner, _OTHER), _cost(new)
    if new.is_settled and rival.is_settled and not rival.window:
        found += _gain(rival.effort / new.effort, is_kept=is_kept)
    progress.tell(f"{what[0].upper()}{what[1:]}: {found}. {'Kept' if is_kept else 'Dropped'}.")


def _cost(found: Trial) -> str:
    if not found.is_settled:
        return f"the chains have not met yet (R-hat {min(found.rhat, 99):.2f})"
    return f"{float(f'{found.effort:.2g}'):,.0f} gradients per effective draw"


def _gain(ratio: float, *, is_kept: bool) -> str:
    """A ratio, since the rival is judged anew on the latest draws, and its figure can move."""
    if ratio < 1.05:
        return "" if is_kept else ", no gain"
    return f", {ratio:.1f} times fewer" if is_kept else ", too small a gain"
