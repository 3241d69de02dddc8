"""A flux f(u), from a name or an expression. The expression is parsed, and never executed."""

import ast
import warnings
from collections.abc import Callable

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.model import Array

NAMED = {"burgers": "u**2/2", "quartic": "u**4/4", "exponential": "exp(u)"}
LONGEST_EXPRESSION = 200

_CONSTANTS = {"pi": np.pi, "e": np.e}
#: Each function, and its derivative.
_FUNCTIONS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "exp": (np.exp, np.exp),
    "log": (np.log, np.reciprocal),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "abs": (np.abs, np.sign),
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda x: -np.sin(x)),
    "sinh": (np.sinh, np.cosh),
    "cosh": (np.cosh, np.sinh),
}
_GRAMMAR = f"use u, numbers, + - * / ^ and {', '.join(_FUNCTIONS)}; or {', '.join(NAMED)}"


class Flux:
    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise InputError(f"the flux must be a name or an expression in u, not {text!r}")
        if len(text) > LONGEST_EXPRESSION:
            raise InputError(f"the flux is longer than {LONGEST_EXPRESSION} characters")
        source = NAMED.get(text.strip().lower(), text).replace("^", "**").replace("−", "-")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._tree = ast.parse(source.strip(), mode="eval").body
        except (SyntaxError, ValueError, MemoryError):
            raise InputError(f"the flux {text!r} is not an expression; {_GRAMMAR}") from None
        #: The same however it was spaced or named.
        self.text = ast.unparse(self._tree)
        self(np.zeros(1))

    def __call__(self, u: Array) -> Array:
        return self._evaluate(u)[0]

    def speed(self, u: Array) -> Array:
        """f′(u), by automatic differentiation."""
        return self._evaluate(u)[1]

    def shock_speeds(self, states: Array) -> Array:
        """Rankine–Hugoniot's, between all pairs. The diagonal is 0."""
        values = self(states)
        return np.subtract.outer(values, values) / (
            np.subtract.outer(states, states) + np.eye(len(states))
        )

    def check_convex(self, states: Array) -> None:
        """On the ascending states, and between them, where a dent would split a shock."""
        for u in (states, np.linspace(states[0], states[-1], 4097)):
            values = self(u)
            for where in u[~np.isfinite(values)]:
                raise InputError(f"the flux {self.text} is not finite at u = {where:.6g}")
            share = (u[1:-1] - u[:-2]) / (u[2:] - u[:-2])
            above_chord = values[1:-1] - (values[:-2] + share * (values[2:] - values[:-2]))
            for where in u[1:-1][above_chord > 1e-14 * np.abs(values).max()]:
                raise InputError(
                    f"the flux {self.text} is not convex on the states from "
                    f"{states[0]:.6g} to {states[-1]:.6g}: it bends down at u = {where:.6g}"
                )

    def _evaluate(self, u: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return self._walk(self._tree, np.asarray(u, np.float64))

    def _walk(self, node: ast.expr, u: Array) -> tuple[Array, Array]:
        """The value of a part of the expression, and its derivative."""
        match node:
            case ast.Name("u"):
                return u, np.ones_like(u)
            case ast.Name(name) if name in _CONSTANTS:
                return np.full_like(u, _CONSTANTS[name]), np.zeros_like(u)
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                return np.full_like(u, float(number)), np.zeros_like(u)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                a, da = self._walk(operand, u)
                return (-a, -da) if isinstance(sign, ast.USub) else (a, da)
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                a, da = self._walk(argument, u)
                return _FUNCTIONS[name][0](a), _FUNCTIONS[name][1](a) * da
            case ast.BinOp(left, operator, right):
                (a, da), (b, db) = self._walk(left, u), self._walk(right, u)
                match operator:
                    case ast.Add():
                        return a + b, da + db
                    case ast.Sub():
                        return a - b, da - db
                    case ast.Mult():
                        return a * b, da * b + a * db
                    case ast.Div():
                        return a / b, (da - a / b * db) / b
                    case ast.Pow():
                        # A constant exponent needs no logarithm, so the base may be negative.
                        by_exponent = np.where(db == 0, 0, a**b * np.log(a) * db)
                        return a**b, np.where(b * da == 0, 0, b * a ** (b - 1) * da) + by_exponent
        raise InputError(f"the flux may not contain {ast.unparse(node)!r}; {_GRAMMAR}")
