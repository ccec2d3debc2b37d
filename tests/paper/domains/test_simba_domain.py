"""The business game: its accounts, its bankruptcies and what its decisions are worth."""

import json
from pathlib import Path

import pytest
import torch

from pisrl_torch.paper.domains import make_domain, simba
from pisrl_torch.paper.domains.simba import BOOKS_END, CAPITAL, PLANT, Books

DOMAIN = make_domain("simba")
DECISIONS = {
    "price": simba.PRICE,
    "advertising": simba.ADVERTISING,
    "network": simba.SALES_NETWORK,
    "information": simba.INFORMATION,
    "training": simba.TRAINING,
    "production": simba.PRODUCTION,
    "order": simba.MATERIAL_ORDER,
    "research": simba.RESEARCH,
    "loan": simba.LOAN,
    "term": simba.LOAN_TERM,
}


def periods(decide, firms=200):
    """Each period's books, profit, `failed` and `finished`, and which firms still traded."""
    world = torch.Generator().manual_seed(0)
    state = simba.start(torch.zeros(1, firms, dtype=torch.float64))
    alive = torch.ones(firms, dtype=torch.bool)
    for given in torch.from_numpy(DOMAIN.schedule):
        action = decide(torch.stack(simba.teacher(simba.observe(state))))  # [decision, firm]
        noise = torch.randn(3, firms, generator=world) * torch.tensor(DOMAIN.noise_std)[:, None]
        state, profit, failed, finished = simba.step(state, action.clamp(-1, 1), noise, given)
        yield Books(*state[:BOOKS_END]), profit, failed, finished, alive
        alive = alive & ~failed


def mean_return(decide):
    return sum((profit * alive).mean() for _, profit, _, _, alive in periods(decide))


def shaken(spread):
    shakes = torch.Generator().manual_seed(1)
    return lambda advice: advice + spread * torch.randn(advice.shape, generator=shakes)


def first_period(**changes):
    plan = dict(
        zip(DECISIONS, (1.0, 0.05, 0.04, 0.0, 0.015, 1.0, 1.0, 0.025, 0.2, 10), strict=True)
    )
    plan |= changes
    action = [2 * (plan[name] - low) / (high - low) - 1 for name, (low, high) in DECISIONS.items()]
    zeros = torch.zeros(3, dtype=torch.float64)
    state, profit, _, _ = simba.step(
        simba.start(zeros), torch.tensor(action, dtype=torch.float64), zeros, zeros + 1
    )
    return Books(*(each.item() for each in state[:BOOKS_END])), profit.item(), state


def test_first_period_by_hand():
    books, profit, _ = first_period()
    sold = 8 / (1 + 4.892544 + 2)  # our appeal, the rivals' and that of not buying
    storage = 0.05 * (1.4 - sold) + 0.008 * 1.5
    expenses = 0.065 + 0.13 + 0.04 + storage + 0.003 + 0.002  # ..., interest, loan fee
    assert profit == pytest.approx((1 - 0.62) * sold - expenses)
    assert books.goods == pytest.approx(1.4 - sold)
    assert books.debt == pytest.approx(1 - 0.05 + 0.2)
    assert books.instalment == pytest.approx(0.95 * 0.05 + 0.2 / 10)
    assert books.interest == pytest.approx(0.95 * 0.003 + 0.2 * 0.002)
    paid = 0.4 + 0.22 + expenses + 0.05 + profit  # materials, wages, ..., instalment, dividend
    assert books.cash == pytest.approx(0.352 + (1 + sold) / 2 + 0.2 - paid)


def test_production_needs_materials_and_sales_need_goods():
    books, _, _ = first_period(price=0.7, production=3.0, order=0.25)
    assert books.goods == pytest.approx(0)
    assert books.materials == pytest.approx(0.25)
    assert books.receivables == pytest.approx((1 + 0.7 * (0.4 + 1.5)) / 2)


def test_rivals_answer_a_price_cut():
    rival_price = simba.OBSERVATIONS.index("rivals' price")
    usual, cut = (simba.observe(first_period(price=price)[2])[rival_price] for price in (1.0, 0.8))
    assert cut < usual - 0.01


@pytest.mark.parametrize("spread", [0.0, 0.3, 3.0])
def test_books_balance_in_every_period(spread):
    for books, *_ in periods(shaken(spread)):
        assets = PLANT + books.cash + books.receivables + books.materials_value + books.goods_value
        torch.testing.assert_close(assets, books.debt + books.net_assets, rtol=0, atol=1e-9)
        assert torch.stack(books[1:-1]).min() > -1e-9


def test_bankruptcy_is_losses_beyond_a_tenth_of_net_assets():
    losses, bankruptcies = torch.zeros(200, dtype=torch.float64), 0
    for _, profit, failed, _, alive in periods(shaken(0.3)):
        losses = (losses - profit).clamp(min=0)
        assert torch.equal(failed, losses > 0.1 * (CAPITAL - losses))
        bankruptcies += (failed & alive).sum()
    assert 0 < bankruptcies < 200


def test_the_last_period_finishes_the_game():
    finished = [bool(finished.any()) for *_, finished, _ in periods(lambda advice: advice)]
    assert finished == [False] * 51 + [True]


@pytest.mark.parametrize(
    "decide", [shaken(1.0), torch.zeros_like, torch.ones_like, lambda a: -torch.ones_like(a)]
)
def test_careless_play_goes_bankrupt(decide):
    *_, (_, _, failed, _, alive) = periods(decide)
    assert not (alive & ~failed).any()


@pytest.mark.parametrize("name", DECISIONS)
@pytest.mark.slow
def test_each_decision_has_a_cost_and_a_benefit(name):
    """So neither end of its range is the best place for it."""

    def with_decision(change):
        def decide(advice):
            row = list(DECISIONS).index(name)
            advice[row] = change(advice[row])
            return advice

        return mean_return(decide)

    ends = max(with_decision(lambda _: -1.0), with_decision(lambda _: 1.0))
    shifts = (-1.0, -0.1, 0.0)
    assert any(with_decision(lambda a, by=by: a + by) > ends for by in shifts)


def test_the_teacher_leaves_half_as_much_again():
    references = Path(__file__).parents[3] / "benchmarks" / "references.json"
    assert json.loads(references.read_text())["simba"]["best"] > 1.5 * mean_return(lambda a: a)
