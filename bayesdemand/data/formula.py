"""Parse a formula, and allow only a fixed list of transforms in it.

Formulas travel in study files and saved results, so none may run arbitrary Python.
"""

from __future__ import annotations

import ast
import itertools
import re
from dataclasses import dataclass, field

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from bayesdemand import limits
from bayesdemand.errors import DataError, listing, suggestion

_SMOOTH = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "power", "arcsinh", "sin", "cos")
_KINKED = ("abs", "minimum", "maximum", "clip", "where")
_STEPS = {"C", "np.floor", "np.ceil", "np.round", "np.sign"}
TRANSFORMS = (
    *("C", "I", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "log", "log2", "log10", "exp"),
    *(f"np.{name}" for name in (*_SMOOTH, *_KINKED)),
    *sorted(_STEPS - {"C"}),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")),
)
_CODINGS = {"Treatment", "Sum", "Helmert", "Diff", "Poly", *(name for name in TRANSFORMS if name.startswith("contr."))}
_LEARNED = {"center", "scale", "standardize", "poly", "bs", "cr"}
_LONGEST = 100_000


@dataclass
class Usage:
    """The columns that part of a formula uses, and how.

    Attributes
    ----------
    numeric
        Columns used as they are or in arithmetic, where text would silently become a category.
    stepped
        Columns that enter through a category, a comparison or a rounding, and so have no derivative.
    categories, logged
        Columns that are the argument of ``C()``, and columns under a log.
    nonlinear
        Whether anything beyond sums, products and ratios is applied.
    """

    columns: list[str] = field(default_factory=list)
    numeric: set[str] = field(default_factory=set)
    stepped: set[str] = field(default_factory=set)
    categories: set[str] = field(default_factory=set)
    logged: set[str] = field(default_factory=set)
    nonlinear: bool = False

    def add(self, column: str, stepped: bool) -> None:
        if column not in self.columns:
            self.columns.append(column)
        (self.stepped if stepped else self.numeric).add(column)


def _refuse(expression: str, what: str, hint: str = "") -> DataError:
    return DataError(
        f"The formula term {expression!r} uses {what}, which formulas do not allow.{hint} Compute it as a column "
        f"first, or use arithmetic and these transforms: {listing(TRANSFORMS, 60)}."
    )


def _read_expression(expression: str, usage: Usage) -> None:
    quoted: dict[str, str] = {}
    learned: set[str] = set()

    def placeholder(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        name = next((name for name, column in quoted.items() if column == match[1]), f"_quoted_{len(quoted)}_")
        quoted[name] = match[1]
        return name

    def has_column(node: ast.AST) -> bool:
        return any(isinstance(each, ast.Name | ast.Call) for each in ast.walk(node))

    def column_in(node: ast.AST) -> set[str]:
        return {quoted.get(node.id, node.id)} if isinstance(node, ast.Name) else set()

    def visit(node: ast.AST, stepped: bool) -> None:
        children: list[ast.expr] = []
        if isinstance(node, ast.Attribute) and ast.unparse(node) in ("np.pi", "np.e"):
            return
        if isinstance(node, ast.Name):
            usage.add(quoted.get(node.id, node.id), stepped)
        elif isinstance(node, ast.Call):
            name = ast.unparse(node.func)
            if name not in TRANSFORMS:
                raise _refuse(expression, f"{name}()", suggestion(name, TRANSFORMS))
            if name == "Q":
                if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
                    raise _refuse(expression, "Q() on something other than a quoted name")
                usage.add(str(node.args[0].value), stepped)
                return
            if name in _LEARNED:
                # Formulaic remembers the sample's centre or knots for one copy only.
                if ast.unparse(node) in learned:
                    raise _refuse(expression, f"the same {name}() twice")
                learned.add(ast.unparse(node))
            if any(k.arg is None or k.arg.startswith("_") or k.arg == "out" for k in node.keywords):
                raise _refuse(expression, "a private or unpacked argument")
            children, stepped = [*node.args, *(k.value for k in node.keywords)], stepped or name in _STEPS
            usage.nonlinear |= name != "I"
            if name == "C" and children:
                usage.categories |= column_in(children[0])
                # Only here is `Treatment` a coding; anywhere else it is the user's column.
                children[1:] = [child for child in children[1:] if ast.unparse(child) not in _CODINGS]
            elif "log" in name and children:
                usage.logged |= column_in(children[0])
            sizes = [c.value for c in children if isinstance(c, ast.Constant) and isinstance(c.value, int)]
            if name in ("poly", "bs", "cr") and max(sizes, default=0) > limits.MAX_TERMS:
                raise DataError(f"{expression!r} asks for more than the limit of {limits.MAX_TERMS:,} terms.")
        elif isinstance(node, ast.BinOp):
            children = [node.left, node.right]
            if any(isinstance(c, ast.List | ast.Tuple) or isinstance(getattr(c, "value", 0), str) for c in children):
                raise _refuse(expression, "arithmetic on text or lists")
            if isinstance(node.op, ast.Pow | ast.LShift) and not has_column(node) and len(ast.unparse(node.right)) > 2:
                raise _refuse(expression, "a large power of a constant")
            usage.nonlinear |= isinstance(node.op, ast.Pow)
            stepped = stepped or isinstance(node.op, ast.FloorDiv | ast.Mod)
        elif isinstance(node, ast.UnaryOp):
            children = [node.operand]
        elif isinstance(node, ast.Compare):
            children, stepped = [node.left, *node.comparators], True
        elif isinstance(node, ast.List | ast.Tuple):
            children = node.elts
        elif not isinstance(node, ast.Constant):
            raise _refuse(expression, repr(ast.unparse(node)))
        elif "`" in str(node.value):
            raise _refuse(expression, "a backtick inside quoted text")
        for child in children:
            visit(child, stepped)

    try:
        source = re.sub(r"""'[^']*'|"[^"]*"|`([^`]*)`""", placeholder, expression)
        visit(ast.parse(source.strip(), mode="eval").body, False)
    except (SyntaxError, RecursionError, ValueError) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(f"Cannot read the formula term {expression!r}. Check its brackets and quotes.") from error


def usage_of(terms: list[formulaic.parser.types.Term]) -> Usage:
    """The columns in `terms`, after checking that nothing else is in them."""
    usage = Usage()
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            usage.add(factor.expr, stepped=False)
        elif factor.eval_method.value == "python":
            _read_expression(factor.expr, usage)
    return usage


def _refuse_misreadings(text: str, terms: list[formulaic.parser.types.Term], columns: list[str]) -> None:
    """Refuse valid formula algebra that does not do what it looks like."""
    tokens = list(tokenize(text))
    for base, operator in itertools.pairwise(tokens):
        if operator.token in ("**", "^") and base.kind is not None and base.kind.value in ("name", "python"):
            name = base.token
            raise DataError(f"In a formula, {name}{operator.token}2 is just {name}. For a power write I({name} ** 2).")
    for term in terms:
        if len(term.factors) > 1 and any(factor.eval_method.value == "literal" for factor in term.factors):
            raise DataError(f"The formula term {str(term)!r} multiplies by a number. Write that as I(2 * x).")
    plain = [re.sub(r"\W", "_", column) for column in columns]
    if alike := [column for column, name in zip(columns, plain, strict=True) if plain.count(name) > 1]:
        raise DataError(f"The formula cannot tell the columns {listing(alike)} apart. Rename one of them.")


class Formula:
    """A checked formula: ``"y ~ x + np.log(p)"``, or a right-hand side alone.

    Attributes
    ----------
    outcome
        The left-hand side as written, or None.
    columns
        Every column used, on either side.
    regressors
        The right-hand side's `Usage`.
    """

    def __init__(self, text: str, *, needs_outcome: bool = True) -> None:
        if not isinstance(text, str) or len(text) > _LONGEST:
            raise DataError(f"A formula is text such as 'y ~ price + income', not {type(text).__name__} or this long.")
        try:
            parsed = formulaic.Formula(re.sub(r"^\s*~", "", text))
        except (FormulaicError, SyntaxError, ValueError, RecursionError, AttributeError, IndexError, KeyError) as error:
            reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).strip().splitlines() or ["it is malformed"]
            raise DataError(
                f"Cannot read the formula {text!r}: {reason[0].rstrip('.')}. "
                "Put a column name with spaces or symbols in backticks: `unit price`."
            ) from error
        self.text = text
        self.lhs, self.rhs = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
        if not all(isinstance(side, formulaic.SimpleFormula | None) for side in (self.lhs, self.rhs)):
            raise DataError(f"The formula {text!r} has several parts. Write one outcome, '~', and its regressors.")
        if needs_outcome and self.lhs is None or self.lhs is not None and len(self.lhs) != 1:
            raise DataError(f"The formula {text!r} needs one outcome on the left, as in 'y ~ price + income'.")
        if not 0 < len(self.rhs) <= limits.MAX_TERMS:
            raise DataError(f"The formula has {len(self.rhs):,} terms. It needs from 1 to {limits.MAX_TERMS:,}.")
        self.regressors = usage_of(list(self.rhs))
        self.outcome_usage = usage_of(list(self.lhs or []))
        self.outcome = None if self.lhs is None else ":".join(factor.expr for factor in self.lhs[0].factors)
        self.columns = list(dict.fromkeys([*self.outcome_usage.columns, *self.regressors.columns]))
        _refuse_misreadings(text, list(self.rhs), self.columns)
        if self.outcome in self.regressors.columns:
            raise DataError(f"Column {self.outcome!r} is on both sides of the formula. Remove it from the right.")
