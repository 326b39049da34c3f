"""Kuhn and Leduc poker in sequence form, with best responses and CFR+.

A player's point holds, for each sequence of their own actions, the product of its probabilities.
Entry 0 is the empty sequence. Suits change no payoff, so the players see only ranks.
"""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

import jbarons

# Each information set's parent sequence and its own sequences. Parents come first.
Tree = list[tuple[int, list[int]]]


class Game(NamedTuple):
    """The first player pays xᵀ·payoff·y."""

    payoff: np.ndarray
    trees: tuple[Tree, Tree]


def kuhn() -> Game:
    """Three cards, and one round with one bet of 1."""
    return _poker([0, 1, 2], bets=(1,), raises=1)


def leduc() -> Game:
    """Three pairs of cards, of which one card is shown between two rounds of up to two bets."""
    return _poker([0, 0, 1, 1, 2, 2], bets=(2, 4), raises=2)


def _poker(deck: list[int], bets: tuple[int, ...], raises: int) -> Game:
    sets: tuple[dict, dict] = {}, {}
    sizes, payoff = [1, 1], defaultdict[tuple[int, ...], float](float)
    deals = list(itertools.permutations(deck, 1 + len(bets)))

    def visit(deal: tuple, history: str, pot: list[int], last: list[int]) -> None:
        """In the history c is a check or call, r a bet or raise, and / the end of a round."""
        stage, now = history.count("/"), history.rpartition("/")[2]
        player = len(now) % 2
        if now.endswith("f"):  # The player whose turn would come has won.
            payoff[*last] += (pot[0] if player else -pot[1]) / len(deals)
        elif stage == len(bets):
            first, second = ((card in deal[2:], card) for card in deal[:2])
            payoff[*last] += pot[0] * ((first < second) - (first > second)) / len(deals)
        else:
            actions = "c" + "f" * ("r" in now) + "r" * (now.count("r") < raises)
            seen = deal[player], deal[2 : 2 + stage], history
            if seen not in sets[player]:
                sets[player][seen] = last[player], [sizes[player] + k for k in range(len(actions))]
                sizes[player] += len(actions)
            for action, sequence in zip(actions, sets[player][seen][1], strict=True):
                paid, after = list(pot), list(last)
                after[player] = sequence
                paid[player] = (
                    pot[player] if action == "f" else max(pot) + bets[stage] * (action == "r")
                )
                visit(deal, history + action + "/" * (action == "c" and now != ""), paid, after)

    for deal in deals:
        visit(deal, "", [1, 1], [0, 0])
    matrix = np.zeros(sizes)
    matrix[*np.transpose(list(payoff))] = list(payoff.values())
    return Game(matrix, (list(sets[0].values()), list(sets[1].values())))


def equalities(tree: Tree) -> tuple[sparse.csr_array, np.ndarray]:
    """The empty sequence has weight 1, and each information set splits its parent's weight."""
    matrix = np.zeros((len(tree) + 1, tree[-1][1][-1] + 1))
    matrix[0, 0] = 1
    for row, (parent, own) in zip(matrix[1:], tree, strict=True):
        row[own], row[parent] = 1, -1
    return sparse.csr_array(matrix), np.eye(len(matrix))[0]


def strategies(tree: Tree) -> jbarons.Domain:
    """One player's set."""
    A_eq, b_eq = equalities(tree)
    return jbarons.polytope(A_eq=A_eq, b_eq=b_eq, bounds=(0, None))


def least(tree: Tree, cost: np.ndarray) -> float:
    """The cost of a best response, by backward induction."""
    values = np.array(cost, np.float64)
    for parent, own in reversed(tree):
        values[parent] += values[own].min()
    return float(values[0])


def exploitability(game: Game, x: np.ndarray, y: np.ndarray) -> float:
    """The sum of what each player could gain by a best response."""
    return -least(game.trees[0], game.payoff @ y) - least(game.trees[1], -x @ game.payoff)


def cfr_plus(game: Game, rounds: int) -> list[np.ndarray]:
    """CFR+'s mean strategies, with alternating updates and round t weighted by t."""
    regrets = [np.zeros(size) for size in game.payoff.shape]

    def behaviour(regret: np.ndarray) -> np.ndarray:
        return regret / regret.sum() if regret.any() else np.full(len(regret), 1 / len(regret))

    def point(player: int) -> np.ndarray:
        x = np.ones_like(regrets[player])
        for parent, own in game.trees[player]:
            x[own] = x[parent] * behaviour(regrets[player][own])
        return x

    points, totals = [point(0), point(1)], [0 * own for own in regrets]
    for t, player in itertools.product(range(1, rounds + 1), (0, 1)):
        values = -points[0] @ game.payoff if player else game.payoff @ points[1]
        for parent, own in reversed(game.trees[player]):
            mean = behaviour(regrets[player][own]) @ values[own]
            regrets[player][own] = np.maximum(regrets[player][own] + mean - values[own], 0)
            values[parent] += mean
        points[player] = point(player)
        totals[player] += t * points[player]
    return [total / total[0] for total in totals]
