"""Seeded random contracts and models, and their prices without exceptions or warnings."""

import numpy as np

from riskbatch.contracts.catalogue import CONTRACTS_TABLE, PAIRS
from riskbatch.contracts.pricing import check_contracts, price_contracts
from riskbatch.tables.from_values import literal_rows

SPOT = 100.0


class Draws:
    """Columns for `count` rows. `wild` widens the ranges of positive parameters by that factor each way."""

    def __init__(self, seed, count, wild=1.0):
        self.random, self.count, self.wild = np.random.default_rng(seed), count, wild

    def even(self, low, high, *shape):
        return self.random.uniform(low, high, (self.count, *shape))

    def sized(self, low, high, *shape, most=np.inf):
        return np.exp(self.even(np.log(low / self.wild), np.log(min(high * self.wild, most)), *shape))

    def terms(self):
        """Those of every contract. The barriers grow with the forward, as the clocks need."""
        rate, dividend_yield = self.even(-0.01, 0.08), self.even(0, 0.05)
        return {
            "spot": SPOT,
            "maturity": self.sized(0.1, 5, most=40),
            "rate": rate,
            "dividend_yield": dividend_yield,
            "barrier_growth": rate - dividend_yield,
            "strike": SPOT * np.exp(self.even(-1, 1) * self.sized(0.2, 0.4)),
            "lower_barrier": SPOT * np.exp(-self.sized(0.05, 0.6)),
            "upper_barrier": SPOT * np.exp(self.sized(0.05, 0.6)),
            "bonus_level": self.even(90, 140),
            "recovery": self.even(0, 1),
            "coupon": self.even(0, 0.1),
        }

    def chain(self):
        rates, start = self.sized(0.2, 3, 2), self.even(0, 1)
        generator = rates[:, :, None] * np.array([[-1, 1], [1, -1]])
        return {"regime_generator": generator, "regime_start": np.column_stack([start, 1 - start])}

    def factor(self, low, high):
        levels = {"clock_start": self.sized(low, high), "clock_level": self.sized(low, high)}
        return levels | {
            "volatility": 1.0,
            "clock_reversion": self.sized(0.3, 5),
            "clock_volatility": self.sized(0.1, 1),
        }

    def exponential_jumps(self):
        means = {"jump_up_mean": self.sized(0.03, 0.2, most=0.9), "jump_down_mean": self.sized(0.03, 0.3)}
        return means | {"jump_up_probability": self.even(0, 1)}

    def corrections(self, *names):
        return {name: self.even(-1e-3, 1e-3) for name in names}

    def model(self, name):
        stock = {"volatility": self.sized(0.1, 0.5, most=2)}
        jumps = stock | {"jump_rate": self.sized(0.1, 3)}
        return {
            "black_scholes": lambda: stock,
            "cir_clock": lambda: self.factor(0.01, 0.2),
            "ou_clock": lambda: self.factor(0.1, 0.4) | {"clock_volatility": self.sized(0.05, 0.4)},
            "heston": lambda: self.factor(0.01, 0.2) | {"vol_correlation": self.even(-0.99, 0.99)},
            "shot_noise_clock": lambda: {
                "volatility": 1.0,
                "clock_start": self.sized(0.01, 0.2),
                "clock_decay": self.sized(0.3, 5),
                "clock_jump_rate": self.sized(0.3, 5),
                "clock_jump_mean": self.sized(0.01, 0.1),
            },
            "regime_clock": lambda: stock | self.chain() | {"regime_clock_speed": self.sized(0.5, 2, 2)},
            "kou": lambda: jumps | self.exponential_jumps(),
            "merton_jump": lambda: (
                jumps | {"jump_mean": self.even(-0.3, 0.2), "jump_std": self.sized(0.05, 0.3, most=1)}
            ),
            "regime_jump": lambda: (
                self.chain()
                | self.exponential_jumps()
                | {"regime_volatility": self.sized(0.1, 0.5, 2, most=2), "regime_jump_rate": self.sized(0.1, 3, 2)}
                | {"jump_distribution": "double_exponential"}
            ),
            "hybrid": lambda: (
                stock
                | {"hazard_rate": self.sized(0.005, 0.1), "rate_correlation": self.even(-1, 1)}
                | {"rate_reversion": self.sized(0.1, 1), "rate_level": self.even(0, 0.08)}
                | {"rate_volatility": self.sized(0.003, 0.02, most=0.03)}
                | self.corrections(*(f"fast_v{index}" for index in range(1, 7)), "slow_v1", "slow_v2")
            ),
            "power_intensity": lambda: self._power(stock),
        }[name]()

    def _power(self, stock):
        power = self.sized(0.5, 3, most=8)
        scale = self.sized(0.005, 0.1) * SPOT**power
        return stock | {"hazard_power": power, "hazard_scale": scale, "fast_v1": scale * self.even(-0.05, 0.05)}

    def book(self, model):
        return self.terms() | self.model(model)


def priced(contract, model, book, **changes):
    """Of the columns in `book` that the pair uses; a change to None leaves a column out."""
    used = {column.name for column in PAIRS[contract, model].columns}
    columns = {name: cells for name, cells in (book | changes).items() if name in used and cells is not None}
    rows = literal_rows(CONTRACTS_TABLE, {"contract": contract, "model": model, **columns})
    assert rows.problems(check_contracts(rows)[0]) == []
    return price_contracts(rows)


def price(contract, model, book, **changes):
    """The prices and their errors, as one array, so that sums of contracts are easy to write."""
    found = priced(contract, model, book, **changes)
    return np.array([found.columns["price"], found.columns["price_error"]])


def assert_agree(first, second, accuracy, slack=1e-12):
    """They differ by no more than their stated errors, which are below `accuracy`. `second` may be exact values."""
    other, other_error = second if np.ndim(second) == 2 else (second, 0.0)
    error = first[1] + other_error
    assert np.all(error <= accuracy), error.max()
    assert np.all(np.abs(first[0] - other) <= error + slack), np.abs(first[0] - other).max()


def combined(*weighted):
    """The prices of a portfolio of (weight, prices)."""
    return np.array([sum(w * p[0] for w, p in weighted), sum(np.abs(w) * p[1] for w, p in weighted)])


def discount(book, name="rate"):
    return np.exp(-book[name] * book["maturity"])


def row_of(book, row):
    return {name: cells[row] if np.ndim(cells) else cells for name, cells in book.items()}
