"""The class of all sets."""

import dataclasses
import functools
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.barrier import ROUNDINGS
from jbarons._numerics.arrays import cast, namespace, pytree, static, traced
from jbarons._sets import geometry, judge
from jbarons._setup.host import EXACT, Precision, double, traceable
from jbarons._solvers.solver import Solver


@pytree
class Domain:
    """A convex set with its barrier. Functions such as `polytope` and `ball` make one.

    A domain is a pytree: it can be an argument of a jitted function, and domains of one structure
    can be stacked and vmapped.

    Attributes:
        shape: A point's shape. It is () for a box with scalar bounds, which fits any shape.
        dim: The dimension of the set, which equalities lower.
        kind: The name of the function that made it, such as ``"simplex"``.

    Example:
        >>> domain = jbarons.simplex(2)
        >>> domain.center.tolist(), domain.dim, bool(domain.contains([0.25, 0.75]))
        ([0.5, 0.5], 1, True)
    """

    _solver: Solver
    shape: tuple[int, ...] = static()
    dim: int = static()
    kind: str = static()
    _axis: int | tuple[int, ...] | None = static(default=None)
    _precision: Precision = EXACT
    _parts: Any = None  # For a box with trees as bounds, the tree of its boxes.

    @property
    def center(self) -> Any:
        """The barrier's minimiser, or some point well inside if the set is unbounded."""
        if self._parts is not None:
            return jax.tree.map(lambda part: part.center, self._parts, is_leaf=is_domain)
        return self._each(
            lambda own: jnp.asarray(own.find_center()[...], float).reshape(self.shape)
        )

    @property
    def nu(self) -> Any:
        """The barrier parameter ν."""
        return self._each(lambda solver: solver.nu)

    @property
    def concordance(self) -> float:
        """The barrier's self-concordance constant M."""
        return self._barrier.concordance

    @property
    def bounded(self) -> bool:
        """Whether the set is bounded. If not, `algorithm1` needs a `radius`."""
        return self._solver.bounded

    def replace(self, *, b_ub: Any = None, b_eq: Any = None, bounds: Any = None) -> "Domain":
        """The set with other right-hand sides or bounds, which may be traced.

        It repeats no set-up, and an optimizer's state carries over to it. A side of infinity
        switches its row off. If a polytope or a traced set is left with no interior, `update`
        reports `Status.EMPTY_SET`. So it does if traced sides give room where the polytope was
        built with none, as between two equal bounds; sides that are not traced raise then.

        Args:
            b_ub: As for `polytope`. A ball's one row is its norm, and the side is its radius.
            b_eq: Likewise. For `flows` it is the supply.
            bounds: Likewise, or a tuple (lower, upper) of numbers or arrays.

        Example:
            >>> jbarons.box([0, 0], 1).replace(bounds=(0, 4)).center.tolist()
            [2.0, 2.0]
        """
        if self._parts is not None:
            raise ValueError("A box of trees has no sides to replace: call jbarons.box again")
        if math.prod(self.shape) == 2 and _reads_two_ways(bounds):
            warnings.warn(
                "For two variables, bounds=((a, b), (c, d)) is ambiguous: a box reads it as "
                "(lower, upper), and a polytope as a pair for each variable. Write pairs as "
                "[(a, b), (c, d)], or (lower, upper) as ([a, b], [c, d])",
                stacklevel=2,
            )
        return dataclasses.replace(self, _solver=self._solver.replace(b_ub, b_eq, bounds))

    def slack(self, x: Any) -> jax.Array:
        """b_ub − A_ub·x, in the order and units of the rows as they were given. It may be traced.

        For a ball it is the radius less the norm. Leading axes of x are batch axes.

        Example:
            >>> jbarons.ball(2, 10.0).slack([3.0, 4.0]).tolist()
            [5.0]
        """
        return self._pointwise(geometry.slack, x)

    def barrier(self, x: Any) -> jax.Array:
        """Φ(x), which is inf outside the inequalities. It may be traced and differentiated.

        A polytope's rows are rescaled, which adds a constant. Leading axes of x are batch axes.

        Example:
            >>> jax.grad(jbarons.box([0.0], [1.0]).barrier)(jnp.array([0.2])).tolist()
            [-3.75]
        """
        return self._pointwise(geometry.barrier, x)

    def nearest(self, y: Any, smoothing: Any = None) -> Any:
        """A point strictly inside, near y's projection: a layer whose output keeps the limits.

        It minimises ½‖z − y‖² + smoothing²·Φ(z), so it is within smoothing·√ν of the projection,
        and its Jacobian by y has a norm of at most 1. It may be traced, and differentiated once by
        y, by `smoothing` and by the set's traced numbers.

        Args:
            y: A point, or a tree that is one. Leading axes of an array are batch axes.
            smoothing: The length over which edges are rounded off, in y's units. A y on a flat
                facet ends this far inside. The default is 0.001, or that share of the set's typical
                width if it is under 1. Newton's method raises it as far as the dtype's rounding
                demands: in float32, to about 0.005 of the set's size.

        Returns:
            A point like y. It is NaN if y is not finite, if the set has no interior, or if y's
            dtype cannot resolve the answer.

        Example:
            >>> point = jbarons.box(0, 1).nearest([-0.5, 0.0, 0.5], smoothing=0.01)
            >>> [round(float(entry), 4) for entry in point]
            [0.0002, 0.0099, 0.5]
        """
        if smoothing is not None:
            smoothing = traceable(smoothing, "smoothing")
            if smoothing.ndim or not (traced(smoothing) or smoothing > 0):
                raise ValueError(f"smoothing must be one positive number, got {smoothing}")
        if not is_tree(y):
            point = _real(y, "y")
            found = self._pointwise(geometry.nearest, point, shared=(smoothing,))
            axes = self._axes or ()
            if not axes:
                return found.reshape(point.shape)
            ends = range(-len(axes), 0)
            return jnp.moveaxis(found.reshape(jnp.moveaxis(point, axes, ends).shape), ends, axes)
        if self._separate:
            return self._leafwise(lambda part, leaf: part.nearest(leaf, smoothing), y)
        leaves, tree = jax.tree.flatten(jax.tree.map(lambda leaf: _real(leaf, "y"), y))
        segments = tuple((leaf.size, leaf.dtype) for leaf in leaves)
        found = self._pointwise(
            functools.partial(geometry.nearest, segments=segments), y, shared=(smoothing,)
        )
        parts = jnp.split(found.ravel(), np.cumsum([leaf.size for leaf in leaves])[:-1])
        pairs = zip(parts, leaves, strict=True)
        return jax.tree.unflatten(tree, [a.reshape(b.shape).astype(b.dtype) for a, b in pairs])

    def gap(self, x: Any, gradient: Any) -> jax.Array:
        """At least the most that ⟨gradient, x − u⟩ is for a u in the set. It may be traced.

        A convex loss with this gradient at x is at most so far above its least value, which makes
        a test for when to stop. It does not say whether x is inside. It aims at 2% over the truth,
        allows for its own rounding, and has no derivative.

        It is inf for NaN, for a set with no interior, and for an unbounded set other than a box.
        Leading axes are batch axes. Under `per_row` each row has its own, and their sum bounds the
        loss of the whole array. A tree is one point, as is any array for a box of scalar bounds.

        Example:
            >>> round(float(jbarons.simplex(2).gap([0.25, 0.75], [3.0, 1.0])), 4)
            0.5
        """
        if is_tree(x) and self._separate:
            gaps = self._leafwise(lambda part, *own: jnp.sum(part.gap(*own)), x, gradient)
            return functools.reduce(jnp.add, jax.tree.leaves(gaps))
        return self._pointwise(geometry.gap, x, gradient)

    @property
    def _separate(self) -> bool:
        """Whether it takes each leaf or branch of a tree by itself."""
        return self._parts is not None or self._axis is not None or not self.shape

    def _leafwise(self, fn: Callable, *trees: Any) -> Any:
        """The tree of ``fn(domain, *nodes)``, for a set that is `_separate`."""
        if self._parts is None:
            return jax.tree.map(functools.partial(fn, self), *trees)
        return jax.tree.map(fn, self._parts, *trees, is_leaf=is_domain)

    @property
    def _barrier(self) -> Any:
        return self._each(lambda solver: solver.barrier())

    def _host_barrier(self) -> Any:
        """The barrier in float64 and NumPy, about the centre that the set has after `replace`."""
        with double():
            solver = cast(jax.device_get(self._solver), np.float64)
            center = np.ravel(solver.find_center())
            return dataclasses.replace(jax.device_get(solver.barrier()), center=center)

    @property
    def _stacked(self) -> int:
        """How many leading axes a stack of domains has."""
        return np.ndim(self._precision.matrix)

    @property
    def _axes(self) -> tuple[int, ...] | None:
        return (self._axis,) if isinstance(self._axis, int) else self._axis

    @property
    def _example_shape(self) -> tuple[int, ...]:
        """The shape of some array that it fits."""
        axes = self._axes or ()
        shape = np.ones(2 * max(map(abs, axes), default=0) + 1, int)
        shape[list(axes[: len(self.shape)])] = self.shape[: len(axes)]
        return tuple(shape.tolist()) if axes else self.shape

    def _fits_rows(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape holds points along the axes of `per_row`."""
        axes = self._axes or ()
        if len({axis % len(shape) for axis in axes if -len(shape) <= axis < len(shape)}) < len(
            axes
        ):
            return False
        point = tuple(shape[axis] for axis in axes)
        return self.shape in (point, (math.prod(point),))

    def _each(self, fn: Callable[[Solver], Any]) -> Any:
        for _ in range(self._stacked):
            fn = jax.vmap(fn)
        return fn(self._solver)

    def _points(self, x: Any) -> tuple[Any, tuple[int, ...]]:
        """The points of an array in a row, each flat, and the shape of the batch."""
        if self._axes is not None and self._fits_rows(x.shape):
            x = namespace(x).moveaxis(x, self._axes, range(-len(self._axes), 0))
            x = x.reshape(x.shape[: -len(self._axes)] + self.shape)
        elif self._axes is not None:
            raise ValueError(f"x has shape {x.shape}, which does not fit {self!r}")
        split = x.ndim - len(self.shape)
        if split < 0 or x.shape[split:] != self.shape:
            raise ValueError(f"x has shape {x.shape}, but a point has shape {self.shape}")
        return x.reshape(-1, math.prod(self.shape)), x.shape[:split]

    def _flattened(self, x: Any, xp: Any) -> Any:
        """A tree's leaves in a row, shaped as a point if they make one."""
        flat = xp.concatenate(
            [xp.ravel(leaf) * xp.ones(1, np.float32) for leaf in jax.tree.leaves(x)]
        )
        return flat.reshape(self.shape) if flat.size == math.prod(self.shape) else flat

    def _pointwise(self, fn: Callable, x: Any, *like: Any, shared: tuple = ()) -> jax.Array:
        """``fn(solver, point, *others, *shared)`` for each point of x and of those `like` it."""
        shapes = [
            jax.tree.map(np.shape, a) if is_tree(a) else jnp.asarray(a).shape for a in (x, *like)
        ]
        if like and shapes[0] != shapes[1]:
            raise ValueError(
                f"x has shape {shapes[0]}, and the gradient {shapes[1]}: they must agree"
            )
        arrays = [_real(self._flattened(a, jnp) if is_tree(a) else a, "x") for a in (x, *like)]
        solver = cast(self._solver, jnp.result_type(*arrays, np.float32))
        with jax.numpy_rank_promotion("allow"):
            if not self.shape:
                return fn(solver.resized(arrays[0].shape), *arrays, *shared)
            rows, (batch, *_) = zip(*map(self._points, arrays), strict=True)

            def one(*points: jax.Array) -> jax.Array:
                return fn(solver, *(point.reshape(solver.shape) for point in points), *shared)

            values = jax.vmap(one)(*rows) if batch else one(*rows)[None]
        return values.reshape(batch + values.shape[1:])

    def violation(self, x: Any) -> np.ndarray:
        """The most by which x breaks an inequality: negative strictly inside.

        It is computed on the host in float64, with each linear row rescaled to suit the set's
        size, so that it is not a distance. Leading axes of x are batch axes, and a tree is one
        point.
        """
        return self._judge(judge.violation, x)

    def residual(self, x: Any) -> np.ndarray:
        """The most by which x breaks an equality, judged as by `violation`."""
        return self._judge(judge.residual, x)

    def contains(self, x: Any) -> np.ndarray:
        """Whether x is strictly inside, and on each equality to the rounding of its own terms."""
        dtypes = [np.asarray(leaf).dtype for leaf in (jax.tree.leaves(x) if is_tree(x) else [x])]
        eps = max(
            float(jnp.finfo(d if jnp.issubdtype(d, jnp.floating) else float).eps) for d in dtypes
        )
        missed = self._judge(functools.partial(judge.residual, relative=True), x)
        return (self.violation(x) < 0) & (missed <= ROUNDINGS * eps)

    def _judge(self, measure: Callable, x: Any) -> np.ndarray:
        if is_tree(x) and self._separate:
            worst = self._leafwise(lambda part, own: np.max(part._judge(measure, own)), x)
            return np.max(jax.tree.leaves(worst))
        x = self._flattened(x, np) if is_tree(x) else x
        if np.iscomplexobj(x):
            raise ValueError("x is complex, but a set holds real points: pass x.real or abs(x)")
        points, batch = self._points(np.asarray(x, np.float64))
        with double(), np.errstate(all="ignore"):
            barrier = jax.device_get(cast(jax.device_get(self._solver), np.float64).barrier())
            return measure(barrier, points).reshape(batch)[()]

    def __repr__(self) -> str:
        text = f"{self.kind}(shape={self.shape}, dim={self.dim})"
        return text if self._axis is None else f"per_row({text}, axis={self._axis})"


def is_domain(node: Any) -> bool:
    """For `is_leaf`, since a domain is a pytree itself."""
    return isinstance(node, Domain)


def is_tree(value: Any) -> bool:
    """Whether `value` is a tree of arrays, and not one array or the nested lists that spell one."""
    if type(value) in (list, tuple):
        nodes = [node for node in value if type(node) not in (int, float)]
        shapes = {node.shape for node in nodes if hasattr(node, "shape")}
        return len(shapes) > 1 or any(map(is_tree, nodes))
    return value is not None and not jax.tree_util.all_leaves([value])


def _reads_two_ways(bounds: Any) -> bool:
    """Whether it is a 2 × 2 tuple of tuples that may differ from its transpose."""
    sides = bounds if isinstance(bounds, tuple) else ()
    if [isinstance(side, tuple) and len(side) for side in sides] != [2, 2]:
        return False
    return traced(bounds) or bounds[0][1] is None or bool(bounds[0][1] != bounds[1][0])


def _real(x: Any, name: str) -> jax.Array:
    """An array of floats. Those of a narrow dtype keep it."""
    if jnp.iscomplexobj(array := jnp.asarray(x)):
        raise ValueError(f"{name} is complex, but a set holds real points: pass its real part")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def per_row(domain: Domain, axis: int | tuple[int, ...] = -1) -> Domain:
    """Applies `domain` to each slice along `axis` of an array. Each gets a learner of its own.

    Args:
        domain: The set of one slice.
        axis: The axis that a slice runs along: −1 for a matrix's rows, and 0 for its columns,
            which are the neurons of a Flax kernel. With a tuple, a slice spans those axes, and the
            set has either their shape or their size: (0, 1, 2) gives the filters of a
            convolution, and (−2, −1) the matrices of scanned layers.

    Example:
        >>> stochastic = jbarons.per_row(jbarons.simplex(2))
        >>> stochastic.contains([[0.25, 0.75], [0.5, 0.75]]).tolist()
        [True, False]
        >>> filters = jbarons.per_row(jbarons.ball(18), axis=(0, 1, 2))
        >>> filters.contains(jnp.zeros((3, 3, 2, 4))).shape
        (4,)
    """
    axes = tuple(axis) if isinstance(axis, tuple | list | range) else (axis,)
    if (
        not axes
        or not all(isinstance(a, numbers.Integral) for a in axes)
        or len(set(axes)) < len(axes)
    ):
        raise ValueError(f"axis must be an integer, or a tuple of different ones, got {axis!r}")
    if not isinstance(domain, Domain) or domain._axis is not None:
        raise ValueError(f"per_row needs the domain of one slice, got {domain!r}")
    if len(domain.shape) not in (0, 1, len(axes)):
        raise ValueError(
            f"per_row needs a domain whose points are vectors, or a tuple with an axis for each of "
            f"theirs: got {domain!r} and axis={axis!r}"
        )
    axes = tuple(map(int, axes))
    return (
        dataclasses.replace(domain, _axis=axes if axes[1:] else axes[0]) if domain.shape else domain
    )
