"""Evaluate quantities on a posterior's draws, each with its own row weights, group effects and uncertain inputs."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from pytensor.tensor import TensorVariable

from bayesdemand.graph import Graph, Quantity
from bayesdemand.graph.pointwise import joined
from bayesdemand.graph.structure import variables_between
from bayesdemand.inference.parallel import cores, one_blas_thread, progress_bar
from bayesdemand.inference.sampling.subsample import Approximation

Weights = Callable[[int, np.random.Generator], np.ndarray]
_CHUNK = 100
# Below this many rows times goods, threads only queue for the interpreter.
_CELLS_WORTH_THREADS = 10_000
# The most rows times draws whose weights are held at once.
_WEIGHT_CELLS = 1_650_000


class Draws:
    """The (draws, parameters) `thetas`, of which those numbered in `kept` are wanted, some perhaps more than once.

    Parameters
    ----------
    weights
        Makes what gives each draw's row weights. It is called only if a quantity averages over rows.
    sampled
        By a draw's number, the noise of group effects that the sampler drew with it.
    """

    def __init__(
        self,
        graph: Graph,
        thetas: np.ndarray,
        kept: np.ndarray,
        seed: int,
        weights: Callable[[], Weights],
        sampled: Mapping[int, np.ndarray],
    ) -> None:
        self._graph, self._thetas, self._seed, self._weights, self._sampled = graph, thetas, seed, weights, sampled
        self._numbers, self._copies = np.unique(kept, return_inverse=True)
        self._places = {number: place for place, number in enumerate(self._numbers.tolist())}
        self._states: dict[int, Mapping] = {}

    def _function(self, outputs: Sequence[TensorVariable]) -> Callable[[int, np.ndarray | None], list[np.ndarray]]:
        """From a draw's number and its row weights to the values of `outputs`."""
        graph = self._graph
        evaluate, inputs = graph.function(outputs), graph.inputs_in(outputs)
        noise = next(filter(None, map(graph.noise_in, outputs)), None)

        def at(number: int, weights: np.ndarray | None) -> list[np.ndarray]:
            effects = noise and noise.draw(self._seed, number, self._sampled.get(number))
            return evaluate(self._thetas[number], weights, effects, inputs.draw(self._seed, number) if inputs else None)

        return at

    def _chunk(self, start: int, weights: Weights | None) -> Iterator[tuple[int, np.ndarray | None]]:
        # Seeded by position, so that all quantities see the same weights in a draw.
        rng = np.random.default_rng([self._seed, 1, start])
        for number in range(start, min(start + _CHUNK, len(self._thetas))):
            self._states[number] = rng.bit_generator.state
            yield number, weights(number, rng) if weights else None

    def _at_places(self, output: TensorVariable) -> Callable[[np.ndarray], np.ndarray]:
        """What gives the exact values of `output` in a few of the draws of the last pass."""
        evaluate, weights, rng = self._function([output]), self._weights(), np.random.default_rng(0)

        def at(number: int) -> np.ndarray:
            rng.bit_generator.state = self._states[number]
            return evaluate(number, weights(number, rng))[0]

        return lambda places: np.array([at(number) for number in self._numbers[places].tolist()])

    def _approximations(self, quantities: Sequence[Quantity]) -> dict[Quantity, Approximation]:
        """Those that would be quicker than the exact pass, prepared from the first draws."""
        graph = self._graph
        if not graph.rows.subsampled:
            return {}
        tried = {each: Approximation(graph, each, self._thetas[0], len(self._numbers)) for each in quantities}
        if not (found := {quantity: each for quantity, each in tried.items() if each.worthwhile}):
            return {}
        evaluate = self._function([variable for each in found.values() for variable in each.inputs])
        starts = range(0, 2 * max(each.snapshots for each in found.values()), _CHUNK)
        first = (draw for start in starts for draw in self._chunk(start, self._weights()))
        pilots = _columns(np.array([joined(evaluate(*draw)) for draw in first]), list(found.values()))
        with ThreadPoolExecutor(cores()) as threads:
            defined = threads.map(Approximation.prepare, found.values(), pilots)
        return dict(itertools.compress(found.items(), defined))

    def _pass(self, exact: Sequence[Quantity], approximations: Sequence[Approximation]) -> dict[Quantity, np.ndarray]:
        """Evaluate the `exact` quantities, and give the approximations every draw's inputs and weights."""
        graph, rows = self._graph, self._graph.rows
        outputs = [*(each.on(graph) for each in exact), *(v for each in approximations for v in each.inputs)]
        evaluate, tables = self._function(outputs), [np.empty((len(self._numbers), len(each))) for each in exact]
        used = variables_between([block.raw for block in graph.blocks], outputs)
        weights = self._weights() if approximations or rows.weight in used else None

        def record(batch: Sequence[tuple[int, np.ndarray, np.ndarray]]) -> None:
            places, drawn, inputs = zip(*batch, strict=True)
            averagings = {averaging for each in approximations for averaging in each.averagings}
            by_row = np.ascontiguousarray(np.array(drawn).T)
            by_point = {each: each.weights(by_row) for each in averagings}
            for each, columns in zip(approximations, _columns(np.array(inputs), approximations), strict=True):
                each.record(list(places), columns, by_point)

        def fill(start: int) -> None:
            batch: list[tuple] = []
            for number, own in self._chunk(start, weights):
                if (place := self._places.get(number)) is not None:
                    found = evaluate(number, own)
                    for table, values in zip(tables, found, strict=False):
                        table[place] = values
                    if approximations:
                        batch.append((place, own, joined(found[len(tables) :])))
                if len(batch) >= max(_WEIGHT_CELLS // rows.size, 4):
                    record(batch)
                    batch.clear()
                advance(1)
            if batch:
                record(batch)

        cells = max([rows.size, *(outcome.observed.size for outcome in graph.outcomes)])
        workers = cores() if weights and cells > _CELLS_WORTH_THREADS else 1
        with progress_bar("Quantities on the draws", len(self._thetas)) as advance:
            threads = ThreadPoolExecutor(workers)
            try:
                list(threads.map(fill, range(0, len(self._thetas), _CHUNK)))
            finally:
                threads.shutdown(cancel_futures=True)
        return dict(zip(exact, tables, strict=True))

    def evaluate(self, quantities: Sequence[Quantity]) -> list[np.ndarray]:
        """Each quantity as (kept draws, entries). Its values do not depend on which others are asked for with it."""
        with one_blas_thread():
            with progress_bar("Preparing quantities"):
                approximations = self._approximations(quantities)
            tables = self._pass([each for each in quantities if each not in approximations], [*approximations.values()])
            with progress_bar("Checking quantities", len(approximations)) as advance:
                for quantity, each in approximations.items():
                    if (table := each.checked(self._at_places)) is not None:
                        tables[quantity] = table
                    advance(1)
            if failed := [each for each in quantities if each not in tables]:
                tables |= self._pass(failed, [])
        in_order = np.array_equal(self._copies, np.arange(len(self._copies)))
        return [tables[each] if in_order else tables[each][self._copies] for each in quantities]


def _columns(inputs: np.ndarray, approximations: Sequence[Approximation]) -> list[np.ndarray]:
    """Each approximation's part of all their joined (draws, inputs)."""
    return np.split(inputs, np.cumsum([each.width for each in approximations])[:-1], axis=1)
