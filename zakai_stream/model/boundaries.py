"""Rewrite a model's expressions so that a step across the edge of the state's range does no harm."""

from .definition import Model
from .expressions import Call, Expression, is_root, names


def truncate_roots(expression: Expression, model: Model) -> Expression:
    """Take a root of `rooted` components as 0 where it would be undefined. A finer step overshoots less."""
    if not isinstance(expression, Call) or not model.rooted:
        return expression
    first, *rest = (truncate_roots(argument, model) for argument in expression.arguments)
    components = names(first) & set(model.state)
    if is_root(expression) and components and components <= model.rooted:
        truncated = Call("max", (first, 0.0))
        if rest and not isinstance(rest[0], float):  # Under a whole power, a negative base is left as it is.
            whole = Call("-", (1.0, Call("<", (Call("floor", (rest[0],)), rest[0]))))
            truncated = Call("max", (first, Call("*", (first, whole))))
        first = truncated
    return Call(expression.operation, (first, *rest))
