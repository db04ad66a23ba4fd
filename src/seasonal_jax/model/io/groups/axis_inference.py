"""The axes of each expression of a file, worked out once, so that it broadcasts by name."""

from typing import NamedTuple

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.groups.axes import Axes, Dims, find_labels, first, require_small, second
from seasonal_jax.model.io.expressions import Expression, Step, argument_count


class Operand(NamedTuple):
    """Steps whose value has these dimensions, in the order of the file's axes."""

    steps: tuple[Step, ...]
    dims: Dims = ()
    indices: Dims = ()  # the row and column, if it is a matrix by two different axes
    divided: bool = False  # by something that differs by group, as a prevalence is
    # Each name in a matrix that it applies, and whether to something `divided`.
    matrices: frozenset[tuple[str, bool]] = frozenset()

    def aligned(self, dims: Dims) -> tuple[Step, ...]:
        same = not self.dims or self.dims == dims
        return self.steps if same else (*self.steps, ("align", (self.dims, dims)))

    @property
    def doubled(self) -> Dims:
        return tuple(first(dim) for dim in self.dims if dim != first(dim))


class AxisScope:
    """The names that expressions may use, with their axes. Any other name has none."""

    def __init__(self, axes: Axes) -> None:
        self.axes = {axis.name: axis for axis in axes}
        self.order = [dim for name in self.axes for dim in (name, second(name))]
        self.terms: dict[str, Operand] = {}

    def declare(self, name: str, dims: Dims, is_parameter: bool = False) -> None:
        ordered, matrix = self._ordered(dims), is_parameter and len(dims) == 2
        steps = Operand((("name", name),), dims).aligned(ordered)
        self.terms[name] = Operand(
            steps, ordered, dims if matrix and second(dims[0]) != dims[1] else ()
        )

    def define(self, name: str, term: Operand) -> None:
        self.terms[name] = term._replace(steps=(("name", name),))

    def term(self, expression: Expression) -> Operand:
        stack: list[Operand] = []
        for step in expression.steps:
            kind, operand = step
            if kind in ("number", "name"):
                stack.append(
                    self.terms.get(operand, Operand((step,)))
                    if kind == "name"
                    else Operand((step,))
                )
            elif kind == "pick":
                stack.append(self._picked(stack.pop(), operand))
            elif kind == "sum":
                stack.append(self._summed(stack.pop(), operand))
            elif kind == "matmul":
                stack[-2:] = [self._product(*stack[-2:])]
            else:
                count = argument_count(kind)
                stack[-count:] = [self._elementwise(step, stack[-count:])]
        return stack[0]

    def fitted(self, term: Operand, dims: Dims, owner: str) -> tuple[Step, ...]:
        """The steps of a value for each group of an `owner` that has these dimensions."""
        for dim in (dim for dim in term.dims if dim not in dims):
            if dim != first(dim):
                raise InputError(
                    f"this is a matrix by {first(dim)}, and not a value for each group; apply the "
                    "matrix with @, as in contact @ I"
                )
            raise InputError(
                f"this mixes axes: it differs by {dim}, and {owner} does not; add up with "
                f"sum(..., {dim}), or pick a group, as in x[{self.axes[dim].labels[0]}]"
            )
        return term.aligned(dims)

    def _ordered(self, dims: Dims) -> Dims:
        ordered = tuple(dim for dim in self.order if dim in dims)
        require_small([self.axes[first(dim)].size for dim in ordered], "a value in it")
        return ordered

    def _elementwise(self, step: Step, terms: list[Operand]) -> Operand:
        dims = self._ordered(tuple(dim for term in terms for dim in term.dims))
        indices = {term.indices for term in terms if term.indices}
        return Operand(
            (*(x for term in terms for x in term.aligned(dims)), step),
            dims,
            indices.pop() if len(indices) == 1 else (),
            any(term.divided for term in terms) or (step[0] == "divide" and bool(terms[1].dims)),
            frozenset().union(*(term.matrices for term in terms)),
        )

    def _picked(self, term: Operand, labels: tuple[str, ...]) -> Operand:
        name = next((x for kind, x in term.steps if kind == "name"), "")
        owner = name if self.terms.get(name, Operand((("name", name),))) == term else "the value"
        # Labels go by position in a matrix as the file states it.
        dims = term.indices if len(term.indices) == len(term.dims) else term.dims
        picked = find_labels([self.axes[first(dim)] for dim in dims], labels, owner)
        places = tuple(sorted((term.dims.index(dims[k]), index) for k, index in picked.items()))
        left = [dim for k, dim in enumerate(term.dims) if k not in dict(places)]
        left = tuple(dim if first(dim) in left else first(dim) for dim in left)
        return term._replace(steps=(*term.steps, ("take", places)), dims=left, indices=())

    def _summed(self, term: Operand, names: tuple[str, ...]) -> Operand:
        for name in names:
            if name not in self.axes:
                raise InputError(f"sum: no axis {name!r:.70}; {suggest(name[:70], self.axes)}")
            if name not in term.dims:
                raise InputError(f"sum: the value does not differ by {name}; leave that axis out")
            if name in term.doubled:
                raise InputError(f"sum: the value has {name} twice; apply a matrix with @")
        left = tuple(dim for dim in term.dims if names and dim not in names)
        steps = (*term.steps, ("total", (term.dims, left)))
        return term._replace(steps=steps, dims=left, indices=())

    def _product(self, left: Operand, right: Operand) -> Operand:
        on_left = bool(left.doubled or (left.indices and not right.doubled))
        matrix, x = (left, right) if on_left else (right, left)
        if not (matrix.doubled or matrix.indices):
            raise InputError(
                '@ needs a matrix, such as a parameter with by = ["age", "age"]; use * to multiply '
                "group by group"
            )
        along = matrix.doubled or (matrix.indices[on_left],)
        for name in along:
            if name in x.doubled:
                raise InputError(
                    "@ cannot join two matrices; apply each in turn, as in a @ (b @ x)"
                )
            if name not in x.dims:
                raise InputError(
                    f"this mixes axes: @ sums over {name}, and the value beside the matrix does "
                    f"not differ by {name}; check the axes of both"
                )
        renamed = {name: second(name) for name in matrix.doubled}
        own = tuple(renamed.get(dim, dim) for dim in x.dims) if on_left else x.dims
        summed = [renamed.get(name, name) for name in along] if on_left else along
        kept = self._ordered(tuple(dim for dim in matrix.dims + own if dim not in summed))
        step = ("contract", (matrix.dims, own, kept) if on_left else (own, matrix.dims, kept))
        names = {(name, x.divided) for kind, name in matrix.steps if kind == "name" and on_left}
        return Operand(
            (*left.steps, *right.steps, step),
            tuple(dim if first(dim) in kept else first(dim) for dim in kept),
            divided=x.divided,
            matrices=matrix.matrices | x.matrices | names,
        )
