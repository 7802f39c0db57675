"""A sensor's mean and noise on the scales where they are nearly Gaussian: their logs, or the logit of a share."""

from .expressions import Call, Expression


def _has_exp(expression: Expression) -> bool:
    match expression:
        case Call("exp", _):
            return True
        case Call("*" | "/", arguments):
            return any(map(_has_exp, arguments))
        case Call("sqrt" | "**", (base, *_)):
            return _has_exp(base)
    return False


def log_size(expression: Expression) -> Expression:
    """log |expression|, with each `exp` in a product undone. That is quicker, and shows where the log is linear."""
    match expression:
        case Call("exp", (argument,)):
            return argument
        case Call("*" | "/" as operation, arguments) if _has_exp(expression):
            return Call("+" if operation == "*" else "-", tuple(map(log_size, arguments)))
        case Call("sqrt" | "**", (base, *exponent)) if _has_exp(base):
            return Call("*", (exponent[0] if exponent else 0.5, log_size(base)))
    return Call("log", (Call("abs", (expression,)),))


def precision_of(noise: Expression) -> Expression:
    """1 / noise^2, with no division if the noise is an exponential."""
    if _has_exp(noise):
        return Call("exp", (Call("*", (-2.0, log_size(noise))),))
    return Call("/", (1.0, Call("*", (noise, noise))))


def log_of(expression: Expression) -> Expression:
    """As `log_size`, but undefined where a factor is negative."""
    match expression:
        case Call("exp", (argument,)):
            return argument
        case Call("*" | "/" as operation, arguments) if _has_exp(expression):
            return Call("+" if operation == "*" else "-", tuple(map(log_of, arguments)))
    return Call("log", (expression,))


def _logit(mean: Expression, trials: Expression) -> Expression:
    match mean:
        case Call("/", (top, Call("+", (1.0, odds) | (odds, 1.0)))) if top == trials and _has_exp(odds):
            return Call("*", (-1.0, log_of(odds)))
    return Call("log", (Call("/", (mean, Call("-", (trials, mean)))),))


def linked(mean: Expression, link: str, trials: Expression) -> Expression:
    return mean if link == "identity" else log_of(mean) if link == "log" else _logit(mean, trials)
