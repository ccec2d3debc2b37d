"""A small business game after the paper's section 4.4. It is not SIMBA, whose rules are not public.

One firm and five rule-based rivals sell into one uncertain market. Money is in millions of euros.
Goods are in lots, and a lot sells for about one million.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.plants.base import Defaults, Spec
from pisrl_torch.plants.equations import Components, EquationDomain, Equations, Outcome
from pisrl_torch.plants.scalar import portable

HORIZON = 52

# What actions -1 and 1 mean for each decision.
PRICE = (0.7, 1.3)
ADVERTISING = (0.0, 0.2)
SALES_NETWORK = (0.0, 0.2)
INFORMATION = (0.0, 0.02)
TRAINING = (0.0, 0.1)
PRODUCTION = (0.0, 3.0)
MATERIAL_ORDER = (0.0, 4.0)
RESEARCH = (0.0, 0.15)
LOAN = (0.0, 0.5)
LOAN_TERM = (4.0, 26.0)

CAPITAL = 5.0
PLANT = 3.8  # kept at this value by the upkeep in FIXED_COST
BANKRUPT_LOSS_SHARE = 0.1
FIXED_COST = 0.065
MATERIAL_PRICE = 0.4
WAGES = 0.22  # for a lot, at skill 1
OVERTIME = 0.04  # times the square of the lots made
GOODS_STORAGE = 0.05
MATERIAL_STORAGE = 0.008
COLLECTED_SHARE = 0.5  # of what customers owe, each period
LOAN_FEE = 0.01
BASE_RATE = 0.001
RATE_PER_TERM = 0.0001
OVERDRAFT_RATE = 0.02

MARKET_SIZE = 8.0
SEASON_SWING = 0.15
NOT_BUYING = 2.0  # the appeal of buying from nobody, where an ordinary firm's is 1
PRICE_SENSITIVITY = 5.0
BRAND_WEIGHT = 0.6
NETWORK_WEIGHT = 0.5
QUALITY_WEIGHT = 0.4
# An ordinary firm's budgets. Each holds its asset at level 1.
USUAL_ADVERTISING = 0.05
USUAL_NETWORK = 0.04
USUAL_TRAINING = 0.015
USUAL_RESEARCH = 0.025
INFORMATION_SCALE = 0.003  # each such sum divides the forecast's error by e
# Shocks to the logarithms of demand, the material price and an unaided forecast.
NOISE_STD = (0.08, 0.02, 0.3)

OBSERVATIONS = (
    "time left",
    "cash",
    "debt",
    "losses",
    "goods",
    "materials",
    "brand",
    "skill",
    "quality",
    "market forecast",
    "rivals' price",
    "material price",
)

# The parts of a state. Numba slices a tuple only by constants, which is what these ends are for.
BOOKS_END = 10  # see `Books`
ASSETS_END = 13  # brand, skill, quality
MARKET_END = 18  # periods left, demand shock, market size, its forecast, material price
# Then the price and the brand of each rival.


class Books(NamedTuple):
    """The firm's accounts. Stocks are valued at their average cost."""

    cash: Tensor  # an overdraft when negative
    receivables: Tensor
    materials: Tensor
    materials_value: Tensor
    goods: Tensor
    goods_value: Tensor
    debt: Tensor
    instalment: Tensor  # due next period, on all loans together
    interest: Tensor  # likewise
    net_assets: Tensor


class Rival(NamedTuple):
    """One rival's rules."""

    list_price: float
    matching: float  # how far it follows our price
    advertising: float
    aggression: float  # how hard it cuts its price and advertises when its share falls
    standing: float  # what its sales network and quality add to its appeal


RIVALS = (
    Rival(0.92, 0.2, 0.03, 0.5, -0.25),  # discounter
    Rival(1.12, 0.1, 0.07, 0.3, 0.45),  # premium brand
    Rival(1.00, 0.7, 0.05, 0.3, 0.0),  # follower
    Rival(1.03, 0.2, 0.09, 1.0, -0.05),  # advertiser
    Rival(1.00, 0.0, 0.04, 0.0, 0.05),  # never reacts
)


@portable
def _decision(action: Tensor, bounds: tuple[float, float]) -> Tensor:
    return bounds[0] + (action + 1) / 2 * (bounds[1] - bounds[0])


@portable
def _action(decision: Tensor, bounds: tuple[float, float]) -> Tensor:
    return torch.clamp(2 * (decision - bounds[0]) / (bounds[1] - bounds[0]) - 1, -1.0, 1.0)


@portable
def _positive(value: Tensor) -> Tensor:
    return torch.where(value > 0.0, value, 0.0)


@portable
def _share(part: Tensor, whole: Tensor) -> Tensor:
    """`part` over `whole`, and 0 when both are 0."""
    return part / (whole + 1e-12)


@portable
def _effect(budget: Tensor, usual: float) -> Tensor:
    """Diminishing returns: 0 for nothing, 1 at the usual budget, and never as much as 2.5."""
    return 2.5 * budget / (budget + 1.5 * usual)


@portable
def _appeal(price: Tensor, brand: Tensor, standing: Tensor | float) -> Tensor:
    return torch.exp(PRICE_SENSITIVITY * (1 - price) + BRAND_WEIGHT * (brand - 1) + standing)


@portable
def _next_brand(brand: Tensor, advertising: Tensor) -> Tensor:
    return brand + 0.15 * (_effect(advertising, USUAL_ADVERTISING) - brand)


@portable
def _rival_appeal(rivals: Components, i: int) -> Tensor:
    return _appeal(rivals[2 * i], rivals[2 * i + 1], RIVALS[i].standing)


@portable
def _rival_move(rivals: Components, i: int, our_price: Tensor, all_appeal: Tensor) -> Components:
    """Rival i's next price and brand, once it has seen our price and its own share."""
    rules, price, brand = RIVALS[i], rivals[2 * i], rivals[2 * i + 1]
    shortfall = 1 - (len(RIVALS) + 1) * _rival_appeal(rivals, i) / all_appeal
    alarm = rules.aggression * torch.clamp(shortfall, -0.5, 1.0)
    target = rules.list_price + rules.matching * (our_price - 1) - 0.1 * alarm
    return price + 0.3 * (target - price), _next_brand(brand, rules.advertising * (1 + alarm))


@portable
def _trade(
    books: Books,
    action: Components,
    demand: Tensor,
    skill: Tensor,
    material_price: Tensor,
    budgets: Tensor,
) -> tuple[Books, Tensor]:
    """One period of making, selling, buying and borrowing: the new books and the profit."""
    # Materials ordered now arrive for the next period; goods can be sold as soon as they are made.
    made = torch.minimum(_decision(action[5], PRODUCTION), books.materials)
    ordered = _decision(action[6], MATERIAL_ORDER)
    purchases = ordered * material_price
    materials_used = books.materials_value * _share(made, books.materials)
    wages = WAGES * made / (0.7 + 0.3 * skill)
    on_offer, offer_value = books.goods + made, books.goods_value + materials_used + wages
    sold = torch.minimum(demand, on_offer)
    revenue = sold * _decision(action[0], PRICE)
    cost_of_sales = offer_value * _share(sold, on_offer)
    goods, materials = on_offer - sold, books.materials - made + ordered

    # A long loan has a higher rate; a short one must be renewed sooner, for a new fee.
    loan, term = _decision(action[8], LOAN), _decision(action[9], LOAN_TERM)
    outstanding = 1 - _share(books.instalment, books.debt)
    finance = books.interest + LOAN_FEE * loan + OVERDRAFT_RATE * _positive(-books.cash)

    storage = GOODS_STORAGE * goods + MATERIAL_STORAGE * materials
    expenses = FIXED_COST + budgets + OVERTIME * made * made + storage + finance
    profit = revenue - cost_of_sales - expenses
    # Profit first makes good earlier losses, and the owners take the rest.
    dividend = _positive(books.net_assets + profit - CAPITAL)
    collected = COLLECTED_SHARE * (books.receivables + revenue)
    paid = purchases + wages + expenses + books.instalment + dividend
    return Books(
        cash=books.cash + collected + loan - paid,
        receivables=books.receivables + revenue - collected,
        materials=materials,
        materials_value=books.materials_value - materials_used + purchases,
        goods=goods,
        goods_value=offer_value - cost_of_sales,
        debt=books.debt - books.instalment + loan,
        instalment=outstanding * books.instalment + loan / term,
        interest=outstanding * books.interest + loan * (BASE_RATE + RATE_PER_TERM * term),
        net_assets=books.net_assets + profit - dividend,
    ), profit


@portable
def start(uniform: Components) -> Components:
    o = torch.zeros_like(uniform[0])
    one = o + 1.0
    receivables, materials, goods = one, o + 1.5, o + 0.4
    materials_value, goods_value = MATERIAL_PRICE * materials, (MATERIAL_PRICE + WAGES) * goods
    debt, term = one, 20.0
    cash = CAPITAL + debt - PLANT - receivables - materials_value - goods_value
    loans = (debt, debt / term, debt * (BASE_RATE + RATE_PER_TERM * term))
    books = (cash, receivables, materials, materials_value, goods, goods_value)
    market = (o + HORIZON, o, one, one, o + MATERIAL_PRICE)
    rivals = (
        (o + RIVALS[0].list_price, one)  # noqa: RUF005
        + (o + RIVALS[1].list_price, one)
        + (o + RIVALS[2].list_price, one)
        + (o + RIVALS[3].list_price, one)
        + (o + RIVALS[4].list_price, one)
    )
    # Numba cannot unpack into a tuple display.
    return books + loans + (o + CAPITAL, one, one, one) + market + rivals


@portable
def step(state: Components, action: Components, noise: Components, given: Components) -> Outcome:
    brand, skill, quality = state[BOOKS_END:ASSETS_END]
    periods_left, shock, market, _, material_price = state[ASSETS_END:MARKET_END]
    rivals = state[MARKET_END:]
    price = _decision(action[0], PRICE)
    advertising = _decision(action[1], ADVERTISING)
    network = _decision(action[2], SALES_NETWORK)
    information = _decision(action[3], INFORMATION)
    training = _decision(action[4], TRAINING)
    research = _decision(action[7], RESEARCH)

    reach = _effect(network, USUAL_NETWORK)
    appeal = _appeal(price, brand, NETWORK_WEIGHT * (reach - 1) + QUALITY_WEIGHT * (quality - 1))
    all_appeal = appeal
    for i in range(len(RIVALS)):
        all_appeal = all_appeal + _rival_appeal(rivals, i)
    demand = MARKET_SIZE * market * appeal / (all_appeal + NOT_BUYING)

    budgets = advertising + network + information + training + research
    books, profit = _trade(
        Books(*state[:BOOKS_END]), action, demand, skill, material_price, budgets
    )
    assets = (
        _next_brand(brand, advertising),
        skill + 0.08 * (_effect(training, USUAL_TRAINING) - skill),
        quality + 0.06 * (_effect(research, USUAL_RESEARCH) - quality),
    )

    shock = 0.6 * shock + noise[0]
    market = given[0] * torch.exp(shock)
    forecast = market * torch.exp(noise[2] * torch.exp(-information / INFORMATION_SCALE))
    log_price = 0.8 * torch.log(material_price / MATERIAL_PRICE) + noise[1]
    outlook = (periods_left - 1, shock, market, forecast, MATERIAL_PRICE * torch.exp(log_price))
    rivals = (
        _rival_move(rivals, 0, price, all_appeal)
        + _rival_move(rivals, 1, price, all_appeal)
        + _rival_move(rivals, 2, price, all_appeal)
        + _rival_move(rivals, 3, price, all_appeal)
        + _rival_move(rivals, 4, price, all_appeal)
    )

    bankrupt = CAPITAL - books.net_assets > BANKRUPT_LOSS_SHARE * books.net_assets
    over = (periods_left <= 1) & ~bankrupt
    return books[:BOOKS_END] + assets + outlook + rivals, profit, bankrupt, over


@portable
def observe(state: Components) -> Components:
    """The values named in OBSERVATIONS."""
    books = Books(*state[:BOOKS_END])
    brand, skill, quality = state[BOOKS_END:ASSETS_END]
    periods_left, _, _, forecast, material_price = state[ASSETS_END:MARKET_END]
    rivals = state[MARKET_END:]
    return (
        periods_left / HORIZON,
        books.cash,
        books.debt,
        (CAPITAL - books.net_assets) / (BANKRUPT_LOSS_SHARE * CAPITAL),
        books.goods,
        books.materials,
        brand,
        skill,
        quality,
        forecast,
        (rivals[0] + rivals[2] + rivals[4] + rivals[6] + rivals[8]) / len(RIVALS),
        material_price / MATERIAL_PRICE,
    )


@portable
def teacher(observation: Components) -> Components:
    """A cautious manager: the going price, ordinary budgets, ample stocks and a cash reserve."""
    _, cash, _, _, goods, materials, _, _, _, forecast, rival_price, _ = observation
    o = torch.zeros_like(cash)
    production = forecast + 0.5 * (0.4 - goods)
    return (
        _action(rival_price, PRICE),
        _action(o + USUAL_ADVERTISING, ADVERTISING),
        _action(o + USUAL_NETWORK, SALES_NETWORK),
        _action(o + 0.006, INFORMATION),
        _action(o + USUAL_TRAINING, TRAINING),
        _action(production, PRODUCTION),
        _action(production + 0.5 * (1.5 - materials), MATERIAL_ORDER),
        _action(o + USUAL_RESEARCH, RESEARCH),
        _action(0.3 * (0.5 - cash), LOAN),
        _action(o + 20.0, LOAN_TERM),
    )


def make(noise: float = 1.0) -> EquationDomain:
    # Row k is the season of the period that follows step k.
    season = 1 + SEASON_SWING * np.sin(2 * np.pi * np.arange(1, HORIZON + 1) / HORIZON)
    return EquationDomain(
        name="simba",
        spec=Spec(len(OBSERVATIONS), (-1.0,) * 10, (1.0,) * 10, HORIZON),
        equations=Equations(start, observe, step, teacher),
        noise_std=tuple(noise * std for std in NOISE_STD),
        schedule=season[:, None],
        defaults=Defaults(sigma=9e-2, theta=0.2, eta=513, episodes=12_000, cheap_steps=True),
    )
