"""Reading priors given as PyMC objects: their parts, their copies and their text."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from frailtyfit.core.errors import InputError
from frailtyfit.core.prior import FAMILIES

INTERPRETED = "FAST_COMPILE"  # a graph that is evaluated once is not worth compiling
_SPELLINGS = {name.lower(): name for name in FAMILIES} | {"invgamma": "InverseGamma"}


def is_distribution(x: Variable) -> bool:
    kinds = RandomVariable | SymbolicRandomVariable
    return bool(x.owner) and isinstance(x.owner.op, kinds) and not isinstance(x.type, RandomType)


def _components(x: Variable) -> Sequence[Variable]:
    """The inputs of a mixture or a censored distribution that describe it, and are not drawn."""
    kind = type(x.owner.op).__name__
    if "Mixture" in kind or "Hurdle" in kind:
        return x.owner.inputs[2:]
    return x.owner.inputs[:1] if "Censored" in kind else []


def sources_of(x: Variable) -> list[Variable]:
    """The distributions that an expression is computed from."""
    if is_distribution(x):
        return [x]
    inputs = x.owner.inputs if x.owner else []
    return list(dict.fromkeys(source for each in inputs for source in sources_of(each)))


def copy_graph(x: Variable, replace: Callable[[Variable], Variable], own: bool = True) -> Variable:
    """A new graph for `x`, with the result of `replace` for each hyperparameter."""
    if isinstance(x.type, RandomType):
        return pytensor.shared(np.random.default_rng(0))
    if x.owner is None:
        return x
    if is_distribution(x) and not own:
        return replace(x)
    parts = _components(x) if is_distribution(x) else []
    inputs = [copy_graph(each, replace, own=each in parts) for each in x.owner.inputs]
    copied = x.owner.clone_with_new_inputs(inputs).outputs[x.index]
    copied.name = None
    return copied


def check(name: str, prior: Variable) -> None:
    """Refuse a PyMC object that is constant, or that NUTS cannot sample."""
    if not sources_of(prior):
        raise InputError(
            f"The prior of {name!r} is a constant. To fix a parameter, give the model its value."
        )

    def continuous(x: Variable) -> Variable:
        if not x.dtype.startswith("float"):
            raise InputError(
                f"The prior of {name!r} uses {family_of(x.owner.op)}, which is discrete, and the "
                "sampler needs gradients. Use a continuous distribution, or a pm.Mixture of them."
            )
        return copy_graph(x, continuous)

    copy_graph(prior, continuous, own=False)


def family_of(op: Op) -> str:
    name = op._print_name[0]
    return _SPELLINGS.get(name.lower(), name)


def _call(op: Op, arguments: Sequence[Variable]) -> str:
    if hasattr(op, "base_rv_op"):
        lower, upper = map(_argument, arguments[-2:])
        return f"{_call(op.base_rv_op, arguments[:-2])} from {lower} to {upper}"
    family = family_of(op)
    if family not in FAMILIES:
        return f"{family}({', '.join(map(_argument, arguments))})"
    # PyTensor puts a location before HalfNormal's scale, and holds a scale where PyMC takes a rate.
    names = FAMILIES[family]
    *first, last = arguments[-len(names) :]
    last = pt.reciprocal(last) if family in ("Gamma", "Exponential") else last
    pairs = zip(names, [*first, last], strict=True)
    return f"{family}({', '.join(f'{name}={_argument(x)}' for name, x in pairs)})"


def _argument(x: Variable) -> str:
    sources = sources_of(x)
    if not sources:
        values = [f"{value:.4g}" for value in np.ravel(x.eval(mode=INTERPRETED))]
        return values[0] if len(values) == 1 else f"[{', '.join(values[:6])}]"
    texts = [f"{each.name} ~ " * bool(each.name) + text(each) for each in sources]
    return texts[0] if sources == [x] else f"a function of ({', '.join(texts)})"


def text(prior: Variable) -> str:
    """A distribution with its numbers, under the names that PyMC takes them by."""
    if not is_distribution(prior):
        return _argument(prior)
    node = prior.owner
    if getattr(node.op, "extended_signature", True):
        return _call(node.op, node.op.dist_params(node))
    return _call(node.op, [x for x in node.inputs if isinstance(x.type, pt.TensorType)])
