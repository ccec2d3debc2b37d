"""Figure 7: first-visit Monte Carlo values of the cases."""

from pisrl_torch.core.episode import Episode
from pisrl_torch.learning import equations
from pisrl_torch.policy.cases import CaseBase


def average_returns(cases: CaseBase, episode: Episode, gamma: float) -> int:
    """Each value is the running mean of its case's returns. Gives the number of cases met."""
    rows, steps = equations.first_visits(episode.cases)
    returns = equations.discounted_sums(episode.rewards, gamma)[steps].float()
    values, visits = cases.values, cases["visits"]
    visits[rows] += 1
    values[rows] += (returns - values[rows]) / visits[rows]
    equations.count_uses(cases, episode.cases)
    return len(rows)


def fill_unvisited(cases: CaseBase) -> None:
    """Line 02 lets V start anywhere. Zero would make unvisited cases look the best or worst."""
    values, visits = cases.values, cases["visits"]
    if visits.any():
        values[visits == 0] = values[visits > 0].mean()
